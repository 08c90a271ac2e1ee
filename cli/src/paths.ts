/** How commands show a file of the cluster, whose path is bytes. */
import { isUtf8 } from 'node:buffer';
import { printable } from '@weft/runtime';

export interface NamedFile {
  /** Null for a file without a name. Bytes that are not UTF-8 are replaced. */
  readonly path: string | null;
  /** Only where `path` is not exact. */
  readonly pathBase64?: string;
  readonly fileId: number;
}

export function namedFile(path: Buffer, fileId: number): NamedFile {
  return { path: path.toString() || null, ...(isUtf8(path) ? {} : { pathBase64: path.toString('base64') }), fileId };
}

/** Control characters do not reach the terminal. */
export function nameOf({ path, fileId }: NamedFile): string {
  return path === null ? `file ${fileId}` : printable(path);
}
