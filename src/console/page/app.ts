import { credentialsFor } from '../../gateway/bearer.js'
import type { Kite, KiteOptions } from '../../kite/api.js'
import { pause } from '../../util/time.js'
import type { Credentials } from '../../wire/description.js'
import { isDenial } from '../../wire/error.js'
import { type LoginHint, VIEWER, type Viewer } from '../reports.js'
import { Console } from './console.js'
import { find } from './dom.js'
import { joined } from './format.js'

/** Keys of `sessionStorage`. The page cannot delete the site's cookies, so signing out only stops it using them. */
const [TOKEN, SIGNED_OUT] = ['kitemesh-token', 'kitemesh-signed-out']
const RETRY = 1000

function showState(state: 'online' | 'reconnecting' | 'signed out'): void {
  find('#state').textContent = find('#state').dataset.state = state
  find('#outage').hidden = state !== 'reconnecting'
}

function showViewer({ user, tenant, shared, operator }: Viewer): void {
  find('#viewer').textContent = joined(user, tenant, shared && 'shared', operator && 'operator')
  find('#viewer').hidden = find('#sign-out').hidden = user === undefined
}

function showLogin(refusal: string): void {
  showState('signed out')
  for (const part of ['main', '#viewer', '#sign-out', '#count']) find(part).hidden = true
  find('#login').hidden = false
  find('#refusal').textContent = refusal
  find('#token').focus()
}

/** Starts afresh, so that nothing of one user's is left for the next. */
function reloadWith(key?: string, value = 'true'): void {
  for (const each of [TOKEN, SIGNED_OUT]) sessionStorage.removeItem(each)
  if (key) sessionStorage.setItem(key, value)
  location.reload()
}

const loginHint = (): Promise<LoginHint> =>
  fetch('console/login')
    .then((response) => response.json())
    .catch(() => ({ guarded: false, cookies: false }))

/** Connects with the tab's token, or else the site's cookies, and asks for a token whenever the router refuses them. */
export async function run(connect: (options: KiteOptions) => Kite): Promise<void> {
  find('#login').onsubmit = (event) => {
    event.preventDefault()
    reloadWith(TOKEN, find<HTMLInputElement>('#token').value)
  }
  find('#sign-out').onclick = () => reloadWith(SIGNED_OUT)
  find('#use-cookies').onclick = () => reloadWith()
  const token = sessionStorage.getItem(TOKEN)
  const { guarded, cookies } = await loginHint()
  const byCookie = guarded && cookies && !token && !sessionStorage.getItem(SIGNED_OUT)
  find('#use-cookies').hidden = !cookies || byCookie
  const auth = token ? credentialsFor(token) : byCookie && ({ type: 'cookie' } as Credentials)
  if (guarded && !auth) return showLogin('')
  const kite = connect({ url: new URL('.', location.href).href, name: 'console', register: false, auth })
  const signedOut = new AbortController()
  const failed = (error: Error): void => {
    // An `auth` function that expects tokens may throw at a cookie, which must not keep the form for a token away.
    const refused = isDenial(error) || (byCookie && find('#state').dataset.state === undefined)
    if (!refused || signedOut.signal.aborted) return
    signedOut.abort()
    void kite.close()
    showLogin(token ? error.message : '')
  }
  const start = async (): Promise<void> => {
    while (!signedOut.signal.aborted)
      try {
        const viewer = await kite.tell<Viewer>(VIEWER)
        showViewer(viewer)
        return await new Console(kite).start(viewer, signedOut.signal)
      } catch (error) {
        failed(error as Error)
        await pause(RETRY)
      }
  }
  kite
    .on('open', () => showState('online'))
    .on('reconnecting', () => showState('reconnecting'))
    .on('error', failed)
    .once('open', start)
}
