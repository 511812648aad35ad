import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { type Command, InvalidArgumentError, Option } from 'commander'
import type { Kite, KiteOptions } from '../kite/api.js'
import type { HistoryOptions, PublishOptions, Topic, TopicMessage, TopicOwner } from '../kite/topic-types.js'
import { escapeControls } from '../report/logger.js'
import { fromCursor } from '../topics/batch.js'
import { attempt } from '../wire/error.js'
import { toJson } from '../wire/json-view.js'
import type { ClientFlags, Library } from './context.js'
import { interruption, withClientFlags, withKite } from './context.js'
import { toArgument, wholeNumber } from './input.js'
import { print, printJson } from './output.js'

type TopicFlags = ClientFlags & TopicOwner

interface SubscribeFlags extends TopicFlags {
  presence?: string
  after?: string
  last?: number
}

function cursor(typed: string): string {
  if (attempt(() => fromCursor(typed))) return typed
  throw new InvalidArgumentError('Give a cursor, as --json prints it.')
}

const cursorOrStart = (typed: string): string => (typed === 'start' ? typed : cursor(typed))

/**
 * A router knows a repeat by its user or, with authentication off, by the id of its kite. So a kite with no credentials
 * takes its id from the message's, and is the same publisher in every run. Runs with other messages do not contend for it.
 */
function asSamePublisher(library: Library, topic: string, messageId: string): Library {
  const digest = createHash('sha256')
    .update(JSON.stringify([topic, messageId]))
    .digest('hex')
  class Publisher extends library.Kite {
    constructor(options: KiteOptions) {
      super(options.auth ? options : { ...options, id: `kitemesh-cli-${digest.slice(0, 32)}` })
    }
  }
  return { ...library, Kite: Publisher }
}

async function printMessages(messages: AsyncIterable<TopicMessage> | TopicMessage[], json = false): Promise<void> {
  for await (const message of messages) {
    if (json) printJson(message)
    else if (typeof message.value === 'string') print(escapeControls(message.value))
    else printJson(message.value)
    if (process.stdout.writableNeedDrain) await once(process.stdout, 'drain')
  }
}

const withTopicFlags = (command: Command): Command =>
  withClientFlags(command).option('--tenant <name>', 'for a shared user: whose topic it is')

const topicOf = (kite: Kite, name: string, { tenant }: TopicFlags): Topic =>
  kite.topic(name, tenant === undefined ? {} : { tenant })

export function addTopicCommands(program: Command, library: Library): void {
  withTopicFlags(program.command('publish').description('publish one message to a topic'))
    .argument('<topic>')
    .argument('<value>', 'JSON where it parses, else text; @file reads it from a file')
    .option('--id <id>', 'a repeat of this id on this topic within two minutes is stored once')
    .action((topic: string, typed: string, flags: TopicFlags & PublishOptions) => {
      const [value, { id }] = [toArgument(typed), flags]
      return withKite(id === undefined ? library : asSamePublisher(library, topic, id), flags, async (kite) => {
        const stored = await topicOf(kite, topic, flags).publish(value, { id })
        if (flags.json) printJson(stored)
      })
    })

  withTopicFlags(program.command('subscribe').description("print a topic's messages as they come"))
    .argument('<topic>')
    .option('--presence <value>', 'be listed as a member, with this JSON or text')
    .option('--after <cursor>', 'start after this cursor, or with "start" at the oldest kept message', cursorOrStart)
    .addOption(new Option('--last <n>', 'start with the last n messages').argParser(wholeNumber).conflicts('after'))
    .action((topic: string, flags: SubscribeFlags) => {
      const { after, last, json } = flags
      const presence = flags.presence === undefined ? undefined : toArgument(flags.presence)
      const note = (line: string): boolean => process.stderr.write(`${escapeControls(line)}\n`)
      return withKite(library, flags, async (kite) => {
        const messages = await topicOf(kite, topic, flags).subscribe({ presence, after, last, signal: interruption() })
        note(`Subscribed to ${topic}`)
        messages.on('gap', () => (json ? printJson({ event: 'gap' }) : note('Some messages are no longer kept')))
        for (const event of ['join', 'leave', 'update'] as const)
          messages.on(event, (member) => (json ? printJson({ event, member }) : note(`${event} ${toJson(member)}`)))
        await printMessages(messages, json)
      })
    })

  withTopicFlags(program.command('history').description("print a topic's kept messages, oldest first"))
    .argument('<topic>')
    .option('--before <cursor>', 'only those before this cursor', cursor)
    .option('--after <cursor>', 'the oldest after this cursor, or after "start" (default: the latest)', cursorOrStart)
    .option('--limit <n>', 'at most so many', wholeNumber, 100)
    .action((topic: string, flags: TopicFlags & HistoryOptions) => {
      const { before, after, limit, json } = flags
      return withKite(library, flags, async (kite) =>
        printMessages(await topicOf(kite, topic, flags).history({ before, after, limit }), json),
      )
    })
}
