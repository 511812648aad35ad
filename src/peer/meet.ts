import type { Link } from '../link/link.js'
import { KITE_PACING } from '../session/circuits.js'
import type { HeldLink } from '../session/held-link.js'
import { Trunk } from '../session/trunk.js'
import {
  ANONYMOUS,
  type Identity,
  type KiteInfo,
  randomId,
  sameHolder,
  toInfo,
  toMethodNames,
} from '../wire/description.js'
import { asRefusal, errorFromFields, isRecord, malformed, refusal, toReason } from '../wire/error.js'
import { Frame, HEADER, handshakeFrame } from '../wire/frames.js'
import { greeting, isText, Rank, readGreeting } from '../wire/greeting.js'
import { agreeLimits } from '../wire/limits.js'
import { unpack } from '../wire/packed.js'
import { Conversation } from './conversation.js'
import { present, renewal } from './credentials.js'
import type { Meeting } from './handshake.js'

type Hello = Record<string, unknown>

/** The other end cannot make this one's heartbeat faster than this. */
const MIN_HEARTBEAT = 50

/** Runs the handshake on a link. Its end shows in `meeting.handshake.outcome`. */
export async function meet(dial: () => Link | Promise<Link>, meeting: Meeting): Promise<void> {
  const { host, handshake } = meeting
  try {
    const dialled = dial()
    const link = handshake.hold('then' in dialled ? await dialled : dialled, meeting.rank)
    const { dialects } = host.platform
    let theirRank = 1 - meeting.rank
    if (dialects?.claims(link.inner)) return await dialects.speak(link, meeting)
    if (!meeting.stamp) {
      link.send(greeting(host.info, meeting.rank, meeting.wrapped))
      const first = await link.next()
      const theirs = readGreeting(first)
      if (!theirs) {
        if (dialects) return await dialects.speak(link, meeting, first)
        throw refusal('invalidResponse', 'The other end is an older kite. Import Kite from kitemesh/compat to reach it')
      }
      theirRank = theirs.rank
      if (theirs.repeat) link.send(greeting(host.info, meeting.rank))
      if (theirRank === meeting.rank) throw refusal('invalidResponse', 'Both ends of the link dialled, or both listen')
    }
    await (meeting.rank < theirRank ? open : accept)(link, meeting)
  } catch (error) {
    handshake.abort(error as Error)
  }
}

function ownHello({ host, resumable, guard }: Meeting): Hello {
  const { info, limits, heartbeat } = host
  return { kite: info, limits, heartbeat, resumeWithin: resumable ? host.resumeWithin : 0, demands: !!guard }
}

async function readHello(link: HeldLink, kind: number): Promise<Hello> {
  let bytes = await link.next()
  if (isText(bytes) && readGreeting(bytes)) bytes = await link.next()
  if (typeof bytes !== 'string') {
    if (bytes[0] === Frame.refuse) throw errorFromFields(unpack(bytes, HEADER))
    const hello = bytes[0] === kind && unpack(bytes, HEADER)
    if (isRecord(hello)) return hello
  }
  throw malformed('expected a handshake')
}

function converse(meeting: Meeting, info: KiteInfo, secret: string, hello: Hello): Conversation {
  const { host } = meeting
  const heartbeat = Number(hello.heartbeat) > 0 ? Math.max(Number(hello.heartbeat), MIN_HEARTBEAT) : 0
  const conversation = new Conversation(host, info, {
    secret,
    limits: agreeLimits(host.limits, hello.limits),
    heartbeat: Math.min(host.heartbeat || heartbeat, heartbeat || host.heartbeat),
    resumeWithin: meeting.resumable ? Math.min(host.resumeWithin, Math.max(Number(hello.resumeWithin) || 0, 0)) : 0,
  })
  conversation.observer = meeting.observer
  conversation.guard = meeting.guard
  if (typeof meeting.present === 'function') conversation.renewal = renewal(conversation, meeting.present)
  return conversation
}

function identify(conversation: Conversation, meeting: Meeting, identity: Identity | undefined, hello: Hello): void {
  if (meeting.guard && identity) meeting.guard.hold(conversation, identity, hello.auth)
  else conversation.identity = identity
}

const canResume = (old: unknown, info: KiteInfo, identity: Identity | undefined): old is Conversation =>
  old instanceof Conversation && old.state !== 'ended' && old.info.id === info.id && sameHolder(old.identity, identity)

async function open(link: HeldLink, meeting: Meeting): Promise<void> {
  const { host, resume, guard } = meeting
  const auth = meeting.present && (await present(meeting.present))
  const secret = resume instanceof Conversation && resume.state !== 'ended' ? resume.terms.secret : undefined
  const methods = host.service.names
  link.send(
    handshakeFrame(Frame.open, { ...ownHello(meeting), methods, auth, resume: secret, unlisted: meeting.unlisted }),
  )
  const hello = await readHello(link, Frame.accept)
  const stamp = meeting.stamp?.()
  const identity = guard ? await guard.authenticate(hello.auth) : stamp?.identity
  const info = stamp?.kite ?? toInfo(hello.kite)
  const offered = toMethodNames(hello.methods)
  if (typeof hello.session !== 'string') throw malformed('expected a session')
  const resumed = hello.session === secret
  if (resumed && !canResume(resume, info, identity)) throw new Error('the session could not be resumed')
  meeting.handshake.complete()

  const conversation = resumed ? (resume as Conversation) : converse(meeting, info, hello.session, hello)
  identify(conversation, meeting, identity, hello)
  conversation.methods = offered
  if (!stamp) {
    conversation.role = hello.role === 'router' || hello.role === 'kontrol' ? hello.role : undefined
    conversation.ownIdentity = isRecord(hello.identity) ? (hello.identity as Identity) : undefined
    conversation.clustered = hello.clustered === true
    if (host.info.username === ANONYMOUS && typeof hello.username === 'string') host.info.username = hello.username
  }
  if (methods !== host.service.names) conversation.notify({ methods: conversation.offered() })
  conversation.attach(conversation.role === 'router' ? new Trunk(link, KITE_PACING) : link, link.closed)
  if (!resumed) resume?.close(refusal('disconnect', 'The other end has restarted, or ended the session'))
}

async function accept(link: HeldLink, meeting: Meeting): Promise<void> {
  const { host, guard, role, handshake } = meeting
  const hello = await readHello(link, Frame.open)
  let conversation: Conversation | undefined
  try {
    const claimed = meeting.stamp?.() ?? { kite: toInfo(hello.kite), identity: undefined }
    const { kite: info, identity } = guard ? await guard.admit(hello.auth, claimed.kite, host.service) : claimed
    const methods = toMethodNames(hello.methods)
    const auth = hello.demands && meeting.present ? await present(meeting.present) : undefined
    const old = typeof hello.resume === 'string' ? host.resumable.get(hello.resume) : undefined
    conversation = canResume(old, info, identity) ? old : converse(meeting, info, randomId(), hello)
    if (conversation !== old) {
      if (host.state !== 'running') throw refusal('disconnect', 'The kite is shutting down')
      conversation.inbound = true
      conversation.unlisted = hello.unlisted === true
    }
    identify(conversation, meeting, identity, hello)
    conversation.methods = methods
    if (meeting.admit) await meeting.admit(conversation)
    link.check()
    if (conversation.state === 'ended') throw refusal('disconnect', 'The session ended during the handshake')
    const answer = handshakeFrame(Frame.accept, {
      ...ownHello(meeting),
      methods: conversation.offered(),
      session: conversation.terms.secret,
      username: info.username,
      identity: role && identity,
      role: role?.name,
      clustered: role?.clustered,
      auth,
    })
    handshake.complete()
    link.send(answer)
  } catch (thrown) {
    const error = asRefusal('disconnect', thrown)
    if (conversation?.state === 'new') conversation.close(error)
    link.send(handshakeFrame(Frame.refuse, toReason(error)))
    handshake.abort(error, true)
    return
  }
  if (conversation.terms.resumeWithin) host.resumable.set(conversation.terms.secret, conversation)
  conversation.attach(role?.pacing ? new Trunk(link, role.pacing) : link, link.closed)
}

/** A rank for a wrapped transport, where neither end knows who dialled. */
export const randomRank = (): number => Rank.dialler + (Math.random() || 0.5)
