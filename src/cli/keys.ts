import { dirname, join } from 'node:path'
import { type Command, Option } from 'commander'
import { checkClaims } from '../auth/claims.js'
import { Issuer } from '../auth/issuer.js'
import { generateKeys, readKeys, writeSecret } from '../auth/key-files.js'
import { kiteKeyPath, readKiteKey } from '../auth/kite-key.js'
import { DEFAULT_ISSUER } from '../auth/verify.js'
import { normaliseUrl, toSockJsUrl } from '../link/address.js'
import { durationIn, pairs } from './input.js'
import { asText, print, printJson, UsageError } from './output.js'
import { writeSealKey } from './seal.js'

interface TokenFlags {
  keys: string
  issuer: string
  ttl: number
  for: string
  kiteKey?: boolean
  claim?: Record<string, string>
  url: string
  out?: string
  json?: boolean
}

function audienceOf(typed: string, issuer: string): { username: string; environment: string; name: string } {
  const path = typed === 'router' || typed === 'kontrol' ? `/${issuer}/development/${typed}` : typed
  const [, username, environment, name] = /^\/([^/]+)\/([^/]+)\/([^/]+)$/.exec(path) ?? []
  if (username && environment && name) return { username, environment, name }
  throw new UsageError('--for is router, kontrol or /username/environment/name')
}

export function addKeyCommands(program: Command): void {
  const defaultFolder = join(dirname(kiteKeyPath()), 'keys')
  const keysOption = (): Option =>
    new Option('--keys <folder>', "the folder of kontrol's key pair").default(defaultFolder, '~/.kite/keys')

  program
    .command('keygen')
    .description("make kontrol's key pair, or a key for sealing; an existing one is never overwritten")
    .argument('[folder]', 'the same as --keys; with --seal, the file (default: ~/.kite/seal.key)')
    .option('--seal', 'make a key for sealed sessions, and print its public half')
    .addOption(keysOption())
    .action(async (given: string | undefined, flags: { keys: string; seal?: boolean; json?: boolean }) => {
      if (flags.seal) {
        const file = given ?? join(dirname(kiteKeyPath()), 'seal.key')
        const publicKey = writeSealKey(file)
        return void (flags.json
          ? printJson({ file, publicKey })
          : print(`Wrote ${file}\nIts public key is ${publicKey}`))
      }
      const folder = given ?? flags.keys
      const { publicKey } = await generateKeys(folder)
      if (flags.json) printJson({ folder, publicKey })
      else print(`Wrote private.pem and public.pem to ${folder}\nUse them with: kitemesh router --keys ${folder}`)
    })

  program
    .command('token')
    .description('issue a short-lived token, or a lasting kite.key')
    .argument('<username>')
    .addOption(keysOption())
    .addOption(
      new Option('--ttl <time>', 'how long the token lasts').argParser(durationIn('s')).default(3_600_000, '1h'),
    )
    .option('--for <audience>', 'who accepts it: router, kontrol or /username/environment/name', 'router')
    .option('--issuer <name>', 'the --issuer of the router or kontrol', DEFAULT_ISSUER)
    .option('--claim <name=value>', 'a claim of its identity, such as org=acme; may be repeated', pairs)
    .option('--kite-key', 'issue a kite.key, which does not expire')
    .addOption(
      new Option('--url <url>', "kontrol's address, for a kite.key").env('KITEMESH_URL').default('ws://127.0.0.1:3210'),
    )
    .option('--out <file>', 'write it to a new file with mode 0600')
    .action(async (username: string, flags: TokenFlags) => {
      const issuer = new Issuer(readKeys(flags.keys), flags.issuer)
      const key = await (flags.kiteKey
        ? issuer.kiteKey(username, toSockJsUrl(normaliseUrl(flags.url)), checkClaims(flags.claim))
        : issuer.token(username, audienceOf(flags.for, flags.issuer), flags.ttl, checkClaims(flags.claim)))
      if (flags.out) writeSecret(flags.out, key)
      if (flags.json) printJson(flags.out ? { file: flags.out } : { type: flags.kiteKey ? 'kiteKey' : 'token', key })
      else print(flags.out ? `Wrote ${flags.out}` : key)
    })

  program
    .command('showkey')
    .description('show what a kite.key says, but not the key itself')
    .argument('[file]', 'default: the local kite.key')
    .action((file: string | undefined, flags: { json?: boolean }) => {
      const { claims } = readKiteKey(file)
      if (flags.json) printJson(claims)
      else
        for (const [name, value] of Object.entries(claims))
          print(asText(`${name.padEnd(12)}${String(value).replaceAll('\n', `\n${' '.repeat(12)}`)}`))
    })
}
