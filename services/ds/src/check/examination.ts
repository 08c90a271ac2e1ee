import { createHash } from 'node:crypto';
import type { PeerArgs, PeerResult } from '@weft/cluster';
import { errorCode } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { ComponentStore } from '../store/component-store.ts';

/** What a file system answers for blocks that it cannot read, or whose checksum is wrong. */
const DAMAGE_CODES = ['EIO', 'EBADMSG', 'EUCLEAN'];

export type Examination = PeerResult<'COPY_EXAMINE'>;
export type Chunk = Omit<PeerArgs<'COPY_EXAMINE'>, 'epoch'>;

export function digestOf(data: Buffer): Bytes {
  return createHash('sha256').update(data).digest('binary');
}

/** Looks at a chunk on this server's disk. A chunk of no bytes makes the next look forget all that is cached. */
export async function examine(store: ComponentStore, chunk: Chunk, buffer: Buffer): Promise<Examination> {
  const { file, slot, position, count } = chunk;
  if (count === 0) await store.uncache(file, slot);
  const survey = await store.survey(file, { slot, position });
  const data = buffer.subarray(0, count);
  try {
    await store.read(file, { slot, position }, data);
    return { ...survey, digest: digestOf(data) };
  } catch (error) {
    if (!DAMAGE_CODES.includes(errorCode(error) ?? '')) throw error;
    return { ...survey, digest: undefined };
  }
}
