import { execFileSync } from 'node:child_process'

const made = {}

/** A self-signed certificate for localhost, as the `tls` option of both ends. */
export function certificate(names = 'DNS:localhost,IP:127.0.0.1') {
  const subject = ['-subj', '/CN=test', '-addext', `subjectAltName=${names}`]
  const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1', '-nodes', '-keyout', '-']
  made[names] ??= execFileSync('openssl', ['req', '-x509', '-days', '2', ...key, ...subject], {
    encoding: 'utf8',
    stdio: 'pipe',
  })
  const cert = made[names].slice(made[names].indexOf('-----BEGIN CERTIFICATE'))
  return { key: made[names].replace(cert, ''), cert, ca: cert }
}
