import { SetupError } from '../errors.ts';
import { decodeText } from '../text-file.ts';

/** The lines of a file that are not blank, without the white space around them. */
export function linesIn(path: string, bytes: Uint8Array): { readonly number: number; readonly text: string }[] {
  try {
    const lines = decodeText(bytes).split('\n');
    return lines.map((line, index) => ({ number: index + 1, text: line.trim() })).filter(({ text }) => text !== '');
  } catch {
    throw new SetupError(`${path} is not UTF-8 or UTF-16 text`);
  }
}

/** A password or a token. No message quotes it. */
export function secretIn(path: string, bytes: Uint8Array): string {
  const [first, second] = linesIn(path, bytes);
  if (!first) throw new SetupError(`${path} is empty; put the secret on its first line`);
  if (second) throw new SetupError(`${path}:${second.number}: a second line; the file must hold the secret alone`);
  return first.text;
}
