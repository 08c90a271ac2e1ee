import type { Coordinator } from '@weft/coordinator';
import type { Logger } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { Replica } from '../store/replica.ts';
import type { ReplicaResult } from './replica-protocol.ts';

/** Reads a page of a peer's replica. */
export type Scan = (start: Bytes) => Promise<ReplicaResult<'SCAN'>>;

/**
 * Replaces `replica` with a copy of a peer's.
 *
 * The peer goes on changing, and holds no transaction open, so each page shows a different moment. Journal entries
 * carry whole records, so replaying them from the moment of the first page brings every record to the same one.
 * Only then is the copy installed.
 */
export async function takeSnapshot(replica: Replica, scan: Scan, coordinator: Coordinator, log: Logger): Promise<void> {
  let { applied, records } = await scan('');
  if (applied < (await coordinator.journalBounds()).trimmed) throw new Error('its own copy is incomplete');
  log.info({ applied }, 'copying the metadata from a peer');
  await replica.rebuild(async (draft) => {
    for (let last = records.at(-1); last; last = records.at(-1)) {
      await draft.apply(applied, new Map(records.map(({ key, value }) => [key, value])));
      ({ records } = await scan(`${last.key}\0`));
    }
    await draft.catchUp(coordinator);
  });
}
