/** What is sent. `make` marks each payload with its number, and `check` says whether an answer is that one. */
export interface Payload {
  make(n: number): unknown
  check(answer: unknown, n: number): boolean
  /** Throws unless the whole answer is right. Too slow for every call. */
  checkFully(answer: unknown, n: number): void
}

const ORDER = {
  customer: { name: 'Example Trading Company', email: 'orders@example.com', verified: true, since: 2019 },
  address: { street: '12 Harbour Road', city: 'Portsmouth', postcode: 'PO1 2AB', country: 'GB' },
  note: 'Leave the parcel with the front desk if nobody answers, and send a message when it has been delivered.',
  tags: ['priority', 'gift', 'returning-customer', 'insured'],
  items: Array.from({ length: 8 }, (_, n) => ({
    sku: `SKU-${4100 + n}`,
    title: `Replacement part number ${n}`,
    quantity: n + 1,
    price: 19.99 + n,
    taxable: n % 2 === 0,
  })),
  total: 891.64,
}

const PATTERN = Uint8Array.from({ length: 65536 }, (_, n) => (n * 131) % 251)
/** This file also runs in a page. */
const BYTES = globalThis.Buffer?.from(PATTERN) ?? PATTERN

/** socket.io gives a page an ArrayBuffer. */
const bytesOf = (answer: unknown): Uint8Array =>
  answer instanceof ArrayBuffer ? new Uint8Array(answer) : (answer as Uint8Array)

function same(answer: unknown, expected: unknown): void {
  if (JSON.stringify(answer) !== JSON.stringify(expected)) throw new Error('An answer differs from what was sent')
}

export const PAYLOADS = {
  number: { make: (n) => n, check: (answer, n) => answer === n, checkFully: same },
  record: {
    make: (id) => ({ id, ...ORDER }),
    check: (answer, n) => (answer as { id: number }).id === n,
    checkFully: (answer, id) => same(answer, { id, ...ORDER }),
  },
  bytes: {
    make: () => BYTES,
    check: (answer) => bytesOf(answer).length === BYTES.length && bytesOf(answer)[65535] === BYTES[65535],
    checkFully: (answer) => same([...bytesOf(answer)], [...BYTES]),
  },
} satisfies Record<string, Payload>

export type PayloadName = keyof typeof PAYLOADS
