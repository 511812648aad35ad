import { generateKeyPair } from 'node:crypto'
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { messageOf } from '../wire/error.js'
import type { KeyPair } from './issuer.js'
import { loadPrivateKey, toPem } from './pem.js'

const PRIVATE_FILE = 'private.pem'
const PUBLIC_FILE = 'public.pem'

/** Writes a file that only its owner can read, and never one that exists. */
export function writeSecret(path: string, text: string): void {
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 })
  try {
    writeFileSync(path, text, { flag: 'wx', mode: 0o600 })
  } catch (cause) {
    const exists = (cause as NodeJS.ErrnoException).code === 'EEXIST'
    throw exists ? new Error(`${path} exists, and is never overwritten. Move it away first`, { cause }) : cause
  }
}

/** Makes a key pair for kontrol. Given a folder, it also writes `private.pem`, with mode 0600, and `public.pem` there. */
export async function generateKeys(folder?: string): Promise<{ privateKey: string; publicKey: string }> {
  const { promisify } = await import('node:util')
  const pair = await promisify(generateKeyPair)('rsa', { modulusLength: 2048 })
  // PKCS#1, because that is what Go's kontrol has always read.
  const privateKey = String(pair.privateKey.export({ type: 'pkcs1', format: 'pem' }))
  const publicKey = toPem(pair.publicKey)
  if (folder !== undefined) {
    const publicPath = join(folder, PUBLIC_FILE)
    if (existsSync(publicPath) && !existsSync(join(folder, PRIVATE_FILE)))
      throw new Error(`${publicPath} exists, and is never overwritten. Move it away first`)
    writeSecret(join(folder, PRIVATE_FILE), privateKey)
    writeFileSync(publicPath, `${publicKey}\n`, { flag: 'wx' })
  }
  return { privateKey, publicKey }
}

/** Reads the pair that `generateKeys` wrote. The public file may be missing. */
export function readKeys(folder: string): KeyPair {
  const [privatePath, publicPath] = [join(folder, PRIVATE_FILE), join(folder, PUBLIC_FILE)]
  let privateKey: Uint8Array
  try {
    privateKey = readFileSync(privatePath)
  } catch (cause) {
    throw new Error(`Cannot read kontrol's keys: ${messageOf(cause)}. Make them with: kitemesh keygen`, { cause })
  }
  loadPrivateKey(privateKey, privatePath)
  return { privateKey, publicKey: existsSync(publicPath) ? readFileSync(publicPath) : undefined }
}
