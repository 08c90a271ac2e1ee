import { Striping } from '@weft/cluster';
import { maxOf } from '@weft/runtime';
import { expect, test } from 'vitest';
import { fc } from '../../../../test/unit/fixtures.ts';
import { inodeWith, OWNER } from '../../test/fixtures.ts';
import { withChanges } from './attribute-changes.ts';
import { resized, withWrites } from './inode.ts';

const SECOND = 1_000_000_000n;
const writes = (fields) => ({
  end: 10n,
  bytes: 10n,
  growth: 10n,
  writtenAtNs: 5n * SECOND,
  mayBeKnown: false,
  ...fields,
});

test('a write grows the file, takes whole blocks and sets both times', () => {
  const times = { modifyTime: 5n * SECOND, metadataTime: 5n * SECOND };
  expect(withWrites(inodeWith(), writes({ end: 2n ** 60n }))).toMatchObject({
    size: 2n ** 60n,
    usedBytes: 4096n,
    ...times,
  });
});

test('a time set after the writes, as by `cp -p`, outlasts finding them on disk, and not a later write', () => {
  const copied = withChanges(OWNER, inodeWith(), { modifyTime: -7n }, 6n * SECOND);
  const afterRestart = (writtenAtNs) => withWrites(copied, writes({ mayBeKnown: true, writtenAtNs }));
  expect(afterRestart(5n * SECOND)).toMatchObject({ size: 10n, modifyTime: -7n, metadataTime: 6n * SECOND });
  expect(afterRestart(7n * SECOND).modifyTime).toBe(7n * SECOND);
});

test('a write replaces a time that was set in the future', () => {
  const postdated = withChanges(OWNER, inodeWith(), { modifyTime: 99n * SECOND }, SECOND);
  expect(withWrites(postdated, writes()).modifyTime).toBe(5n * SECOND);
});

test('whatever the clocks of data servers say, nothing goes back and every report is a change', () => {
  const amount = fc.bigInt(0n, 50_000n);
  const report = fc.record({
    end: amount,
    bytes: amount,
    growth: amount,
    writtenAtNs: fc.bigInt(0n, SECOND),
    mayBeKnown: fc.boolean(),
  });
  fc.assert(
    fc.property(fc.array(report), (reports) => {
      reports.reduce((before, report) => {
        const after = withWrites(before, report);
        expect(after.size).toBe(maxOf(report.end, before.size));
        expect(after.usedBytes).toBeLessThan(after.size + 4096n);
        expect(after.change).toBeGreaterThan(before.change);
        for (const field of ['usedBytes', 'modifyTime', 'metadataTime']) {
          expect(after[field]).toBeGreaterThanOrEqual(before[field]);
        }
        if (!report.mayBeKnown) expect(after.modifyTime).toBeGreaterThan(before.modifyTime);
        return after;
      }, inodeWith());
    }),
  );
});

test('storedBytes never exceeds what the components hold, and equals it for a file without holes', () => {
  const striping = new Striping({ slots: 3, stripeUnitBytes: 4 });
  const step = fc.record({ truncates: fc.boolean(), offset: fc.bigInt(0n, 40n) });
  fc.assert(
    fc.property(fc.array(step), fc.boolean(), (steps, isDense) => {
      let inode = inodeWith();
      let lengths = [0, 0, 0];
      for (const { truncates, offset: wanted } of steps) {
        const offset = isDense && wanted > inode.size ? inode.size : wanted;
        if (truncates) {
          inode = resized(inode, offset);
          lengths = lengths.map((length, slot) => Math.min(length, striping.componentLength(0, slot, offset)));
        } else {
          const { slot, position } = striping.locate(0, offset);
          const growth = Math.max(0, position + 1 - lengths[slot]);
          lengths[slot] += growth;
          inode = withWrites(inode, writes({ end: offset + 1n, growth: BigInt(growth) }));
        }
        const held = BigInt(lengths[0] + lengths[1] + lengths[2]);
        expect(inode.storedBytes).toBeLessThanOrEqual(held);
        if (isDense) expect(inode.storedBytes).toBe(held);
      }
    }),
  );
});
