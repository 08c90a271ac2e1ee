/**
 * Raw bytes in a string, one character a byte. Names, handles and ids travel in this form: it is immutable,
 * it works as a `Map` key, and it does not keep a receive buffer alive.
 */
export type Bytes = string;

/** What `toString` and `write` end in, after checks of their arguments that take longer than a short copy. */
export interface Latin1Buffer extends Buffer {
  latin1Slice(start: number, end: number): Bytes;
  latin1Write(bytes: Bytes, start: number, length: number): number;
}

export function bytesOfText(text: string): Bytes {
  return Buffer.from(text, 'utf8').toString('latin1');
}

/** For display: bytes that are not UTF-8 become U+FFFD. */
export function textOfBytes(bytes: Bytes): string {
  return bufferOfBytes(bytes).toString('utf8');
}

export function bufferOfBytes(bytes: Bytes): Buffer {
  return Buffer.from(bytes, 'latin1');
}

export function bytesOfBuffer(buffer: Uint8Array): Bytes {
  return Buffer.from(buffer.buffer, buffer.byteOffset, buffer.length).toString('latin1');
}

/** The space that `length` bytes take in XDR, which pads to a multiple of four. */
export function padded(length: number): number {
  return length + (-length & 3);
}
