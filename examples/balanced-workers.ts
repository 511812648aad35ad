// Three workers of one name: calls are spread over them, sharded by key, or sent to all, and one leaves unnoticed.
import { Kite, Router } from 'kitemesh'

const methodsOf = (worker: string) => ({ whoHas: (_user: string) => worker })
type Methods = ReturnType<typeof methodsOf>

const router = new Router()
const url = await router.listen(0)
const workers = ['a', 'b', 'c'].map((id) => new Kite({ url, id, name: 'carts', methods: methodsOf(id) }))
await Promise.all(workers.map((worker) => worker.ready()))

const me = new Kite(url)
const spread = me.peer<Methods>({ name: 'carts' }, { strategy: 'round-robin' })
const sharded = me.peer<Methods>({ name: 'carts' }, { shardBy: (_method, [user]) => user })
const ask = async ({ remote }: typeof spread): Promise<string> =>
  (await Promise.all(['ada', 'ada', 'ada'].map((user) => remote.whoHas(user)))).sort().join(' ')

console.log('spread:', await ask(spread))
console.log('sharded:', await ask(sharded))
console.log('broadcast:', (await spread.broadcast('kite.ping')).length, 'answers')
await workers[0]?.close({ drain: true })
console.log('without a:', await ask(spread))

await Promise.all([me, ...workers, router].map((each) => each.close()))
