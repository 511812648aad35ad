/** When a JWT expires, in milliseconds since 1970. It is not verified: this is for the holder, to renew in time. */
export function expiryOf(token: unknown): number | undefined {
  try {
    const { exp } = JSON.parse(atob(String(String(token).split('.')[1]).replaceAll('-', '+').replaceAll('_', '/')))
    return typeof exp === 'number' ? exp * 1000 : undefined
  } catch {
    return undefined
  }
}
