const shared = { twice: true }

/** One of each kind of value that travels. */
export const VALUES = {
  null: null,
  undefined: undefined,
  booleans: [true, false],
  integers: [0, 1, -1, 127, 128, -33, 65535, 65536, 2 ** 31, -(2 ** 31), 2 ** 32, Number.MAX_SAFE_INTEGER],
  floats: [-0, 0.1, Number.NaN, Infinity, -Infinity],
  strings: ['', 'plain', '\ufeffbom', 'çğü 😀', 'x'.repeat(70_000), 'é'.repeat(30_000), 'lone \ud800'],
  bigints: [0n, -1n, 2n ** 200n],
  date: new Date(1_700_000_000_123),
  map: new Map([
    [{ key: 1 }, [new Set([1n])]],
    [2, undefined],
  ]),
  set: new Set(['a', 1, null, [2]]),
  buffer: Buffer.from('bytes'),
  'large buffer': Buffer.alloc(700_000, 7),
  uint8array: new Uint8Array([1, 2, 3]),
  'typed arrays': [new Float64Array([0.5, -2]), new Int16Array([1, -2, 3]).subarray(1), new BigInt64Array([-5n])],
  'array buffer': [new Uint8Array([9, 8]).buffer, new DataView(new Uint8Array([7]).buffer)],
  error: Object.assign(new RangeError('outer', { cause: new TypeError('inner') }), { code: 'E_RANGE' }),
  'undefined field': { a: undefined },
  'awkward keys': JSON.parse('{"__proto__":{"polluted":true},"constructor":1,"toJSON":2,"\\ud800":3,"ключ":4}'),
  'repeated object': [shared, shared],
}
