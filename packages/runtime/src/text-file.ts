/**
 * Decodes a file that a person saved: UTF-8 or UTF-16, with or without a byte-order mark, with any line ending.
 * Throws a `TypeError` when it is not text in one of those encodings.
 */
export function decodeText(bytes: Uint8Array): string {
  const text = new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
  if (text.includes('\0')) throw new TypeError('it contains NUL characters');
  return text.replace(/\r\n?/g, '\n');
}

function encodingOf(bytes: Uint8Array): string {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le';
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be';
  // Without a mark, UTF-16 shows by the zero half of its ASCII characters.
  if (bytes.filter((byte) => byte === 0).length * 4 < bytes.length) return 'utf-8';
  return bytes.indexOf(0) % 2 === 1 ? 'utf-16le' : 'utf-16be';
}
