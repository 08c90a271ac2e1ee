import { createHash } from 'node:crypto';
import type { PeerArgs, PeerResult } from '@weft/cluster';
import type { Bytes } from '@weft/xdr';
import { isDamage } from '../disk-errors.ts';
import type { Survey } from '../store/component.ts';
import type { ComponentStore } from '../store/component-store.ts';

export type Examination = PeerResult<'COPY_EXAMINE'>;
export type Chunk = Omit<PeerArgs<'COPY_EXAMINE'>, 'epoch'>;

export function digestOf(data: Buffer): Bytes {
  return createHash('sha256').update(data).digest('binary');
}

/** Looks at a chunk on this server's disk. A chunk of no bytes makes the next look forget all that is cached. */
export async function examine(store: ComponentStore, chunk: Chunk, buffer: Buffer): Promise<Examination> {
  const { file, slot, position, count } = chunk;
  const data = buffer.subarray(0, count);
  let survey: Survey = { length: 0, nextData: undefined };
  try {
    if (count === 0) await store.uncache(file, slot);
    survey = await store.survey(file, { slot, position });
    await store.read(file, { slot, position }, data);
    return { ...survey, digest: digestOf(data) };
  } catch (error) {
    if (!isDamage(error)) throw error;
    return { ...survey, digest: undefined };
  }
}
