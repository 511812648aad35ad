import { randomHex } from '../util/bytes.js'
import { errorFromFields, errorToFields, isRecord, KiteError } from '../wire/error.js'

/** An error as Go wants it: four strings. Anything else makes a Go caller report an invalid response. */
export function toOldError(thrown: unknown): Record<string, string> {
  const { type, message, code, id = randomHex(8) } = errorToFields(thrown, true)
  const text = typeof code === 'string' || typeof code === 'number' ? String(code) : ''
  return { type, message: message.slice(0, 4096), code: text, id }
}

/** An older end may send anything as an error. A `type` that is not one of ours is kept in `data`. */
export function fromOldError(error: unknown, method: unknown): KiteError {
  const fields: Record<string, unknown> = isRecord(error) ? error : { message: String(error) }
  const { type } = errorFromFields({ type: fields.type })
  return new KiteError(
    typeof fields.message === 'string' ? fields.message : 'The other end failed, and gave no message',
    {
      type,
      code: fields.code === '' ? undefined : fields.code,
      data: fields.data ?? (fields.type && fields.type !== type ? { type: fields.type } : undefined),
      isLocal: false,
      // A handler can pass on the error of a call of its own, so only this one is sure to come from before the handler.
      mayHaveRun: !(type === 'methodNotFound' && fields.message === `Method not found: ${method}`),
    },
  )
}
