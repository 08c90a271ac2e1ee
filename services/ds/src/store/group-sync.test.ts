import { deferred } from '@weft/runtime';
import { expect, test, vi } from 'vitest';
import { fc, isPending, range } from '../../../../test/unit/fixtures.ts';
import { GroupSync } from './group-sync.ts';

test('under any timing, a sync ends only after a flush that began after its change', async () => {
  await fc.assert(
    fc.asyncProperty(fc.scheduler(), fc.integer({ min: 1, max: 12 }), async (scheduler, writers) => {
      const disk = { written: 0, durable: 0, flushing: 0 };
      const group = new GroupSync(async () => {
        const { written } = disk;
        expect(++disk.flushing).toBe(1);
        await scheduler.schedule(Promise.resolve());
        Object.assign(disk, { durable: written, flushing: 0 });
      });
      async function write() {
        await scheduler.schedule(Promise.resolve());
        const mine = ++disk.written;
        group.changed();
        await group.sync();
        expect(disk.durable).toBeGreaterThanOrEqual(mine);
        expect(group.isClean).toBe(disk.durable === disk.written);
      }
      await scheduler.waitFor(Promise.all(range(0, writers).map(write)));
    }),
  );
});

test('all who arrive during one flush share the next, and nothing clean is flushed', async () => {
  const flushes = [];
  const group = new GroupSync(() => flushes[flushes.push(deferred()) - 1].promise);
  const [first, ...later] = range(0, 10).map(() => {
    group.changed();
    return group.sync();
  });
  flushes[0].resolve();
  await first;
  expect(await isPending(Promise.race(later))).toBe(true);
  flushes[1].resolve();
  await Promise.all(later);
  await group.sync();
  expect(flushes).toHaveLength(2);
});

test('a failed flush is never followed by a claim of success', async () => {
  const group = new GroupSync(vi.fn().mockRejectedValueOnce(new Error('EIO')).mockResolvedValue(undefined));
  group.changed();
  await expect(group.sync()).rejects.toThrow('EIO');
  await expect(group.sync()).rejects.toThrow('EIO');
  expect(group.isClean).toBe(false);
});
