import { open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { BLOCK_BYTES } from '@weft/cluster';
import { shareBlocks, Teardown } from '@weft/runtime';

/** Whether the folder's file system lets files share blocks, as XFS with reflink does. Only trying it tells. */
export function canShareBlocks(folder: string): Promise<boolean> {
  const path = join(folder, 'probe');
  return Teardown.around(async (teardown) => {
    teardown.defer(() => rm(path, { force: true }));
    const file = await open(path, 'w+', 0o600);
    teardown.defer(() => file.close());
    await file.truncate(BLOCK_BYTES);
    return shareBlocks(file.fd, BLOCK_BYTES, { fd: file.fd, position: 0, length: BLOCK_BYTES });
  }).catch(() => false);
}
