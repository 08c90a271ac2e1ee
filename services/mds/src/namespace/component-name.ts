import { NfsError } from '@weft/nfs';
import type { Bytes } from '@weft/xdr';

export const MAX_NAME_BYTES = 255;

declare const checked: unique symbol;
/** One name in a directory. Any bytes will do but '/' and NUL; it need not be UTF-8. */
export type Name = Bytes & { readonly [checked]: true };

export function componentName(name: Bytes): Name {
  if (name === '') throw new NfsError('INVAL');
  if (name.length > MAX_NAME_BYTES) throw new NfsError('NAMETOOLONG');
  if (name === '.' || name === '..') throw new NfsError('BADNAME');
  if (name.includes('/') || name.includes('\0')) throw new NfsError('BADCHAR');
  return name as Name;
}
