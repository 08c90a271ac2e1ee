import { NFS_PORT } from '@weft/nfs';
import { type Layout, op } from '@weft/nfs-client';
import { type File, UNIT_BYTES } from '../client/file.ts';
import type { CheckedFile } from './checked-file.ts';
import type { Stage } from './lanes.ts';

/**
 * Starts a lane for each data server that keeps reading there, and asks for a new layout only when that server itself
 * refuses. `units` has the judge of each stripe unit.
 */
export function readWithOldLayouts(stage: Stage, file: File, units: readonly CheckedFile[], restMs: number): void {
  for (const [index, host] of stage.dataServers.entries()) {
    const random = stage.random.fork(`${units[0]?.name} at ${index}`);
    let layout: Layout | undefined;
    stage.lanes.add(`the reader of ${units[0]?.name} at ${host}`, restMs, async () => {
      layout ??= await file.newLayout();
      const there = [...units.entries()].filter(
        ([unit]) => layout?.locate(BigInt(unit * UNIT_BYTES)).server.host === host,
      );
      if (there.length === 0) {
        layout = undefined;
        return;
      }
      const [unit, checked] = random.pick(there);
      const since = checked.history.acknowledged;
      const read = file.readStep(unit * UNIT_BYTES, UNIT_BYTES);
      const results = await file.client.dataServers.call({ host, port: NFS_PORT }, op.PUTFH(file), read);
      if (results === 'unreachable') return;
      if (results === 'refused') layout = undefined;
      else checked.judgeUnit(since, unit, results[1].data, `${file.client.name} from ${host}, with an old layout`);
      stage.findings.checked.add(`reads that keep their layout, ${layout ? 'served' : 'refused'}`);
    });
  }
}
