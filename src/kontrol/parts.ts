import type { ListenerParts } from '../listener/extension.js'
import type { Access } from './access.js'
import type { Lookups } from './lookups.js'
import type { Registrar } from './registrar.js'
import type { Registry } from './registry.js'

/** What a kontrol offers its extensions. */
export interface KontrolServerParts extends ListenerParts {
  readonly registry: Registry
  readonly access: Access
  readonly registrar: Registrar
  readonly lookups: Lookups
}
