import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { SetupError } from '../errors.ts';
import { linesIn } from './secret-file.ts';

interface Block {
  readonly label: string;
  /** The file and line at which it begins. */
  readonly place: string;
  readonly lines: string[];
}

export function certificatesIn(path: string, bytes: Uint8Array): X509Certificate[] {
  const blocks = blocksIn(path, bytes).filter(({ label }) => label.endsWith('CERTIFICATE'));
  if (blocks.length === 0) throw new SetupError(`${path} has no certificate in PEM form`);
  return blocks.map((block) => parse(block, (text) => new X509Certificate(text)));
}

export function privateKeyIn(path: string, bytes: Uint8Array): KeyObject {
  const [block, another] = blocksIn(path, bytes).filter(({ label }) => label.endsWith('PRIVATE KEY'));
  if (!block) throw new SetupError(`${path} has no private key in PEM form`);
  if (another) throw new SetupError(`${another.place}: a second private key; keep only the certificate's own`);
  if (block.lines.some((line) => /[ ,]ENCRYPTED\b/.test(line)))
    throw new SetupError(`${block.place}: the key has a passphrase; take that off with 'openssl pkey'`);
  return parse(block, createPrivateKey);
}

/** RFC 7468 §2. Text between the blocks is a comment. OpenSSL would skip a block that is cut short, without a word. */
function blocksIn(path: string, bytes: Uint8Array): Block[] {
  const blocks: Block[] = [];
  let open: Block | undefined;
  for (const { number, text } of linesIn(path, bytes)) {
    const label = /^-----BEGIN (.+)-----$/.exec(text)?.[1];
    const place = `${path}:${number}`;
    if (open) {
      open.lines.push(text);
      if (text === `-----END ${open.label}-----`) open = undefined;
      else if (text.startsWith('-')) break;
    } else if (label) {
      open = { label, place, lines: [text] };
      blocks.push(open);
    } else if (text.startsWith('-----')) throw new SetupError(`${place}: this is not a whole BEGIN line`);
  }
  if (open) throw new SetupError(`${open.place}: this ${open.label.toLowerCase()} has no END line of its own`);
  return blocks;
}

function parse<T>({ label, place, lines }: Block, read: (text: string) => T): T {
  try {
    return read(`${lines.join('\n')}\n`);
  } catch {
    throw new SetupError(`${place}: this ${label.toLowerCase()} is damaged`);
  }
}
