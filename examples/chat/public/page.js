const $ = (id) => document.getElementById(id)
function show(textContent, className) {
  const log = $('log')
  const atEnd = log.scrollHeight - log.scrollTop - log.clientHeight < 20 // a reader who has scrolled up stays there
  log.append(Object.assign(document.createElement('p'), { textContent, className }))
  if (atEnd) log.scrollTop = log.scrollHeight
}

const methods = { notice: (text) => show(text, 'notice') }
const me = new kitemesh.Kite({ url: '/mesh', auth: { type: 'cookie' }, methods })
me.on('state', (state) => document.body.setAttribute('data-state', state))

await new Promise((resolve) => me.once('open', resolve)) // until then, or if refused, the page shows the login

const room = me.topic(`room:${new URLSearchParams(location.search).get('room') ?? 'lobby'}`)
const lines = await room.subscribe({ presence: true, last: 50 })
const showOnline = () =>
  $('online').replaceChildren([...new Set(lines.members.map((each) => each.username))].join(', '))
lines.on('join', showOnline).on('leave', showOnline)
lines.on('gap', () => show('Some messages here are no longer kept', 'notice'))
showOnline()

$('say').onsubmit = (event) => {
  event.preventDefault()
  const line = $('text').value
  room.publish(line).catch(({ mayHaveRun }) => show(`${mayHaveRun ? 'Perhaps not' : 'Not'} sent: ${line}`, 'notice'))
  $('say').reset()
}
for await (const { value, from } of lines) show(`${from.username}: ${value}`, 'line')
