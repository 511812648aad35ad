import { createPrivateKey } from 'node:crypto'
import { SignJWT } from 'jose'
import { generateKeys } from 'kitemesh'

export const [keys, otherKeys] = await Promise.all([generateKeys(), generateKeys()])

export const now = () => Math.floor(Date.now() / 1000)

/** A token made without the code under test. */
export const sign = (claims, { alg = 'RS256', key = createPrivateKey(keys.privateKey) } = {}) =>
  new SignJWT({ iss: 'kontrol', sub: 'ada', exp: now() + 600, ...claims }).setProtectedHeader({ alg }).sign(key)

export const kiteKeyOf = async (kontrol, username) => ({ type: 'kiteKey', key: await kontrol.issueKiteKey(username) })
