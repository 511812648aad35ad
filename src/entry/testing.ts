export { memoryPair } from '../../transports/memory.js'
export { type ConformanceCase, conformance, type LinkPair, transportPair } from '../testing/conformance.js'
export { storeConformance } from '../testing/store-conformance.js'
