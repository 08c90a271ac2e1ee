import { type FileId, ROOT_ID } from '@weft/cluster';
import type { User } from '@weft/rpc';
import type { Bytes } from '@weft/xdr';
import { componentName } from './component-name.ts';
import type { Namespace } from './namespace.ts';

/** Follows a path from the root. Symbolic links are not followed: what they mean depends on where a client has mounted it. */
export function walk(namespace: Namespace, user: User, path: Bytes): FileId {
  let file = ROOT_ID;
  for (const name of path.split('/').filter((part) => part !== '' && part !== '.'))
    file =
      name === '..'
        ? namespace.parent(user, file)
        : namespace.lookup(user, { directory: file, name: componentName(name) });
  return file;
}
