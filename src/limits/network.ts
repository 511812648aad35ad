/** What counts as one address. With IPv6 that is the first 64 bits, as one machine may use all the rest. */
export function networkOf(address: string | undefined): string | undefined {
  if (!address?.includes(':') || address.includes('.')) return address
  const [head = [], tail = []] = address.split('::').map((part) => part.split(':').filter(Boolean))
  const zeros = Array.from({ length: 8 - head.length - tail.length }, () => '0')
  return [...head, ...zeros, ...tail].slice(0, 4).join(':')
}
