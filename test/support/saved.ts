/** With no byte-order mark. */
export const utf16 = (text) => Buffer.from(text, 'utf16le')

/** The same text as editors and shells save it. */
export const SAVED_AS = {
  'as it is': (text) => text,
  'with a final newline': (text) => `${text}\n`,
  'with CRLF': (text) => `${text}\n`.replaceAll('\n', '\r\n'),
  'with a byte-order mark': (text) => `\ufeff${text}`,
  'as UTF-16': (text) => utf16(`\ufeff${text}\r\n`),
  'as big-endian UTF-16': (text) => utf16(`\ufeff${text}`).swap16(),
}
