import type { Session } from '../session/session.js'
import { messageOf, quoting, refusal } from '../wire/error.js'
import type { Writer } from '../wire/writer.js'

/**
 * Reads the blobs of the message just written into the space reserved for them. Until then the outbox sends nothing from
 * that message on, which keeps the order. If a blob cannot be read, the message is erased and this rejects.
 */
export async function loadBlobs(session: Session, { blobs = [], at }: Writer, size: number): Promise<void> {
  const { outbox } = session
  const end = outbox.position
  outbox.hold(end - size)
  try {
    const contents = await Promise.all(blobs.map(async ({ blob }) => new Uint8Array(await blob.arrayBuffer())))
    if (contents.some((bytes, index) => bytes.length !== blobs[index]?.blob.size))
      throw new Error('its size has changed')
    if (!outbox.letGo(end - size)) return
    for (const [index, { offset }] of blobs.entries()) outbox.fill(end - at + offset, contents[index] as Uint8Array)
  } catch (thrown) {
    outbox.blank(end - size, end)
    throw quoting(refusal('sendError', `Cannot send a Blob: ${messageOf(thrown)}`, thrown), thrown)
  } finally {
    session.flush()
  }
}
