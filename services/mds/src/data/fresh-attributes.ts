import type { FileId } from '@weft/cluster';
import { attributeMask, type Bitmap, hasStatus, intersects } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import { andThen, type Eventually } from '@weft/runtime';
import type { Services } from '../services.ts';
import { inodes } from '../store/schema.ts';

/** Writes at a data server, or in the cache of a client with a write delegation, change these. */
export const DATA_DEPENDENT = attributeMask('change', 'size', 'spaceUsed', 'spaceFreed', 'metadataTime', 'modifyTime');
const SPACE = attributeMask('spaceUsed', 'spaceFreed');
const SPACE_FREED = attributeMask('spaceFreed');

/** What is true of a file just now, and is not in its inode. */
export interface Learnt {
  /** The bytes that it shares with other files, if those were asked for. */
  readonly sharedBytes?: bigint;
  /** For a file that is longer in a client's cache. */
  readonly size?: bigint | undefined;
}

export const NOTHING_LEARNT: Learnt = {};

/** Brings the inode up to date in what `mask` asks for. Rejects with DELAY when someone who may have writes is away. */
export function learn(services: Services, client: Client, id: FileId, mask: Bitmap): Eventually<Learnt> {
  if (!intersects(mask, DATA_DEPENDENT)) return NOTHING_LEARNT;
  const { coupling, store, ranges, delegatedAttributes } = services;
  return andThen<unknown, Learnt>(delegatedAttributes.learn(client, id) ?? coupling.refresh(id), (cached) => {
    const size = cached as bigint | undefined;
    const inode = intersects(mask, SPACE) ? store.get(inodes, id) : undefined;
    const findsShared = intersects(mask, SPACE_FREED);
    if (inode?.type !== 'file' || !(inode.isUsedInDoubt || findsShared)) return size ? { size } : NOTHING_LEARNT;
    return ranges.measure(id, findsShared).then((sharedBytes) => ({ sharedBytes, size }));
  });
}

/** Like `learn`, for a reply that can do without. */
export function tryToLearn(...args: Parameters<typeof learn>): Eventually<Learnt | 'unknown'> {
  const learning = learn(...args);
  if (!(learning instanceof Promise)) return learning;
  return learning.catch((error) => (hasStatus(error, 'DELAY', 'STALE') ? 'unknown' : Promise.reject(error)));
}

/** `tryToLearn` for a page of a listing. The result has only the files that had to wait. */
export async function learnAll(
  services: Services,
  client: Client,
  page: readonly { readonly file: FileId }[],
  mask: Bitmap,
): Promise<ReadonlyMap<FileId, Learnt | 'unknown'>> {
  const learnt = new Map<FileId, Learnt | 'unknown'>();
  const waits = page.flatMap(({ file }) => {
    const learning = tryToLearn(services, client, file, mask);
    return learning instanceof Promise ? learning.then((outcome) => learnt.set(file, outcome)) : [];
  });
  await Promise.all(waits);
  return learnt;
}
