import { toText } from '../link/bytes.js'
import type { Link } from '../link/link.js'
import type { Meeting } from '../peer/handshake.js'
import type { Dialects } from '../peer/platform.js'
import type { HeldLink } from '../session/held-link.js'
import { refusal } from '../wire/error.js'
import { DnodeChannel, type ReplyStyle } from './dnode-channel.js'
import { parseMessage } from './json.js'
import { KiteChannel } from './kite-channel.js'

/** A link that speaks plain dnode, which nothing on the wire would tell. */
export interface DnodeLink extends Link {
  replyStyle?: ReplyStyle
}

async function speak(link: HeldLink, meeting: Meeting, greeting?: Uint8Array | string): Promise<void> {
  if (meeting.guard && meeting.observer && !meeting.wrapped)
    throw refusal(
      'authenticationError',
      'The other end speaks an older dialect, and cannot present the demanded credentials',
    )
  const channel = greeting === undefined ? new DnodeChannel(link, meeting) : new KiteChannel(link, meeting)
  try {
    if (channel instanceof DnodeChannel) {
      channel.replyStyle = (link.inner as DnodeLink).replyStyle ?? 'guess'
      channel.offer()
    } else if (meeting.present) await channel.prepare()
    const first = greeting ?? (await link.next())
    const message = parseMessage(toText(first), meeting.host.limits)
    if (message) channel.introduce(message)
    meeting.handshake.complete()
    channel.open(first)
  } catch (error) {
    channel.close()
    throw error
  }
  meeting.resume?.close()
}

export const dialects: Dialects = { claims: (link) => link.name === 'dnode', speak }
