// One role of one contender: server, relay, callee or caller.
import './ballast.js'
import type { Contender, Echo } from './contender.js'
import { drive, type Load } from './load.js'
import { obey, settledHeap } from './process.js'

const load = async (name: string): Promise<Contender> => (await import(`./contenders/${name}.js`)).default
const echoes: Echo[] = []

const commands = {
  async describe(name: string) {
    const { kind = 'peer', cannot = [], direct } = await load(name)
    return { name, kind, cannot, direct: !!direct }
  },
  serve: async (name: string) => (await (await load(name)).direct?.serve()) as string,
  relay: async (name: string) => (await load(name)).relayed.relay(),
  clusterRouter: async (cluster: string) => new (await import('kitemesh')).Router({ cluster }).listen(0),
  callee: async (name: string, url: string) => (await load(name)).relayed.callee(url),
  async connect(name: string, url: string, relayed: boolean, sockets: number) {
    const contender = await load(name)
    while (echoes.length < sockets)
      echoes.push((await (relayed ? contender.relayed.caller(url) : contender.direct?.dial(url))) as Echo)
  },
  async idle(name: string, url: string, count: number, withMethods = false) {
    const { relayed } = await load(name)
    const join = () => (relayed.idle ? relayed.idle(url, withMethods) : relayed.caller(url))
    for (let joined = 0; joined < count; joined += 100) await Promise.all(Array.from({ length: 100 }, join))
  },
  heap: settledHeap,
  drive: (work: Load) => drive(echoes, work),
}

export type RoleCommands = typeof commands

obey(commands)
