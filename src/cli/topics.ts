import { once } from 'node:events'
import type { Command } from 'commander'
import { escapeControls } from '../report/logger.js'
import { toJson } from '../wire/json-view.js'
import type { ClientFlags, Library } from './context.js'
import { interruption, withClientFlags, withKite } from './context.js'
import { toArgument } from './input.js'
import { print, printJson } from './output.js'

export function addTopicCommands(program: Command, library: Library): void {
  withClientFlags(program.command('publish').description('publish one message to a topic'))
    .argument('<topic>')
    .argument('<value>', 'JSON where it parses, else text; @file reads it from a file')
    .action((topic: string, typed: string, flags: ClientFlags) => {
      const value = toArgument(typed)
      return withKite(library, flags, async (kite) => void (await kite.topic(topic).publish(value)))
    })

  withClientFlags(program.command('subscribe').description("print a topic's messages as they come"))
    .argument('<topic>')
    .option('--presence <value>', 'be listed as a member, with this JSON or text')
    .action((topic: string, flags: ClientFlags & { presence?: string }) => {
      const presence = flags.presence === undefined ? undefined : toArgument(flags.presence)
      const note = (line: string): boolean => process.stderr.write(`${escapeControls(line)}\n`)
      return withKite(library, flags, async (kite) => {
        const messages = await kite.topic(topic).subscribe({ presence, signal: interruption() })
        note(`Subscribed to ${topic}`)
        messages.on('gap', () => (flags.json ? printJson({ event: 'gap' }) : note('Messages may have been missed')))
        for (const event of ['join', 'leave'] as const)
          messages.on(event, (member) =>
            flags.json ? printJson({ event, member }) : note(`${event} ${toJson(member)}`),
          )
        for await (const message of messages) {
          if (flags.json) printJson(message)
          else if (typeof message.value === 'string') print(escapeControls(message.value))
          else printJson(message.value)
          if (process.stdout.writableNeedDrain) await once(process.stdout, 'drain')
        }
      })
    })
}
