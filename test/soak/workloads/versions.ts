import { hasStatus } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { sleep } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import { Delegation } from '../client/delegation.ts';
import { File, UNIT_BYTES } from '../client/file.ts';
import { CheckedFile, UNIT_BLOCKS } from './checked-file.ts';
import { BLOCK_BYTES } from './file-history.ts';
import { despiteFullDisks, type Stage } from './lanes.ts';

const UNITS = 2;
const LONGEST_HOLD_MS = 1500;

/** A pNFS client writes a new file and takes a delegation. One older client then writes over that, and all three read it. */
export function startVersions(stage: Stage, root: Bytes): void {
  const { delegate, olderClients, findings } = stage;
  const random = stage.random.fork('versions');
  let round = 0;
  stage.lanes.add('the clients of every version', 100, async () => {
    const name = `versions-${++round}`;
    const checked = new CheckedFile(name, stage);
    const file = await despiteFullDisks(stage, () => File.create(delegate, root, name));
    const named = { name, filehandle: file.filehandle };
    await checked.write(file, 0, random.between(1, UNITS * UNIT_BLOCKS), random);
    const delegation = new Delegation(file, random.pick(['read', 'write']), random.oneIn(10));
    await delegation.take();
    await sleep(random.below(LONGEST_HOLD_MS));

    const writer = random.pick(olderClients);
    const first = random.below(UNIT_BLOCKS);
    await checked.history.write(first, random.between(1, UNIT_BLOCKS), (data) =>
      despiteFullDisks(stage, () => writer.write(named, BigInt(first * BLOCK_BYTES), data)),
    );
    findings.checked.add(`writes by ${writer.name}`);
    await delegation.requireEnded(writer.name);
    await checked.checkAll(file, true);
    for (const reader of olderClients) {
      const [unit, since] = [random.below(UNITS), checked.history.acknowledged];
      checked.judgeUnit(since, unit, await reader.read(named, BigInt(unit * UNIT_BYTES), UNIT_BYTES), reader.name);
      findings.checked.add(`reads by ${reader.name}`);
    }

    await delegation.giveBack();
    await file.close();
    await delegate.withSession((session, isRepeat) =>
      session.call(op.PUTROOTFH(), op.REMOVE({ name })).catch((error) => {
        if (!isRepeat || !hasStatus(error, 'NOENT')) throw error;
      }),
    );
  });
}
