import { execFileSync } from 'node:child_process'

let made

/** A self-signed certificate for localhost, as the `tls` option of both ends. */
export function certificate() {
  const subject = ['-subj', '/CN=localhost', '-addext', 'subjectAltName=DNS:localhost,IP:127.0.0.1']
  const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1', '-nodes', '-keyout', '-']
  made ??= execFileSync('openssl', ['req', '-x509', '-days', '2', ...key, ...subject], {
    encoding: 'utf8',
    stdio: 'pipe',
  })
  const cert = made.slice(made.indexOf('-----BEGIN CERTIFICATE'))
  return { key: made.replace(cert, ''), cert, ca: cert }
}
