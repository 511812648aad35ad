import { once } from 'node:events'
import type { ScriptEvent } from '../serve/script-event.js'
import { isRecord } from '../wire/error.js'
import { isFlow, toJson } from '../wire/json-view.js'
import { asText, Exit, ProgressBar, printJson } from './output.js'

const FIELDS: Record<ScriptEvent['type'], string> = {
  stdout: 'type,data',
  stderr: 'type,data',
  progress: 'type,current,max',
  event: 'type,event,data',
  exit: 'type,code,signal',
}

const isScriptEvent = (item: unknown): item is ScriptEvent =>
  isRecord(item) && FIELDS[item.type as ScriptEvent['type']] === Object.keys(item).join()

/** A pipe or file gets the very text. A terminal is kept safe from it. */
const write = (stream: NodeJS.WriteStream, text: string): boolean => stream.write(stream.isTTY ? asText(text) : text)

function showValue(value: unknown, indent?: number): void {
  if (typeof value === 'string') write(process.stdout, `${value}\n`)
  else if (value instanceof Uint8Array && !process.stdout.isTTY) process.stdout.write(value)
  else if (value !== undefined) printJson(value, indent)
}

function showScriptEvent(event: ScriptEvent, bar: ProgressBar): void {
  if (event.type === 'progress') bar.show(event.current, event.max)
  else if (event.type === 'event')
    process.stderr.write(`${asText(`event ${toJson(event.event)} ${toJson(event.data)}`)}\n`)
  else if (event.type !== 'exit') write(process[event.type], String(event.data))
}

const contentOf = async (value: unknown): Promise<unknown> =>
  value instanceof Blob ? new Uint8Array(await value.arrayBuffer()) : value

/** Prints a result, or the items of a stream as they arrive. A script's exit code becomes this program's. */
export async function showResult(result: unknown, json: boolean): Promise<void> {
  if (!isFlow(result)) return void (json ? printJson(await contentOf(result)) : showValue(await contentOf(result), 2))
  const bar = new ProgressBar()
  try {
    for await (const item of result) {
      bar.clear()
      if (isScriptEvent(item) && item.type === 'exit')
        process.exitCode = Number.isInteger(item.code) ? Number(item.code) : Exit.failed
      if (json) printJson(await contentOf(item))
      else if (isScriptEvent(item)) showScriptEvent(item, bar)
      else showValue(await contentOf(item))
      if (process.stdout.writableNeedDrain) await once(process.stdout, 'drain')
    }
  } finally {
    bar.clear()
  }
}
