import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { ClusterKey } from '@weft/proto';
import { type FolderFormat, writeFileDurably } from '@weft/runtime';

export const UP_FORMAT: FolderFormat = { role: 'up', version: 1 };
export const KEY_FILE = 'cluster.key';

/** A folder that has no key is given one. */
export async function keyOfUpFolder(folder: string): Promise<ClusterKey> {
  const path = join(folder, KEY_FILE);
  if (!existsSync(path)) await writeFileDurably(path, `${ClusterKey.generateSecret()}\n`);
  return ClusterKey.read(path);
}
