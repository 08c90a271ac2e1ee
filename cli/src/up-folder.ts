import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { ClusterKey } from '@weft/proto';
import { type FolderFormat, type ServiceHost, writeFileDurably } from '@weft/runtime';

export const UP_FORMAT: FolderFormat = { role: 'up', version: 1 };
export const KEY_FILE = 'cluster.key';

/** A folder that has no key is given one. With `host`, the key follows its file. */
export async function keyOfUpFolder(folder: string, host?: ServiceHost): Promise<ClusterKey> {
  const path = join(folder, KEY_FILE);
  if (!existsSync(path)) await writeFileDurably(path, `${ClusterKey.generateSecret()}\n`);
  return host ? ClusterKey.watch(path, host) : ClusterKey.read(path);
}
