import type { NatsConnection } from '@nats-io/transport-node'
import type { Log } from '../report/logger.js'

export type BrokerConnection = Pick<NatsConnection, 'publish' | 'flush' | 'isClosed' | 'info'>

export interface BrokerListener {
  message(subject: string, data: Uint8Array): void
  up(): void
  down(): void
}

/** A connection to NATS that is kept alive, subscribed to some subjects. The simulation has one in memory. */
export interface Broker {
  /** Undefined while NATS is away. */
  readonly connection: BrokerConnection | undefined
  /** Subjects that NATS does not let this router subscribe or publish to. They are tried again until it does. */
  readonly refused?: ReadonlySet<string>
  /** Resolves when the first attempt is over, whatever its outcome. */
  connect(): Promise<void>

  close(): Promise<void>
}

export type MakeBroker = (subjects: string[], listener: BrokerListener, log: Log) => Broker
