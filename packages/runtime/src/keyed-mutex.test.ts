import { expect, test } from 'vitest';
import { fc, isPending } from '../../../test/unit/fixtures.ts';
import { KeyedMutex } from './keyed-mutex.ts';
import { deferred } from './waiting.ts';

test('the tasks of a key run alone and in order, whichever of them fail', async () => {
  const tasks = fc.array(fc.record({ key: fc.nat(2), fails: fc.boolean() }));
  await fc.assert(
    fc.asyncProperty(fc.scheduler(), tasks, async (scheduler, tasks) => {
      const mutex = new KeyedMutex();
      const [expected, seen] = [0, 1].map(() => [[], [], []]);
      const runs = tasks.map(async ({ key, fails }, id) => {
        await scheduler.schedule(Promise.resolve());
        expected[key].push(`start ${id}`, `end ${id}`);
        return mutex.run(key, async () => {
          seen[key].push(`start ${id}`);
          await scheduler.schedule(Promise.resolve());
          seen[key].push(`end ${id}`);
          return fails ? Promise.reject(id) : id;
        });
      });
      const outcomes = await scheduler.waitFor(Promise.allSettled(runs));
      expect(seen).toEqual(expected);
      expect(outcomes).toMatchObject(tasks.map(({ fails }, id) => (fails ? { reason: id } : { value: id })));
    }),
  );
});

test('a busy key holds up no other, and is forgotten once it is free', async () => {
  const mutex = new KeyedMutex();
  const work = deferred();
  void mutex.run('a', () => work.promise);
  expect(await mutex.run('b', async () => 'done')).toBe('done');
  expect(await isPending(mutex.busy('a'))).toBe(true);
  work.resolve();
  await mutex.busy('a');
  expect(mutex.busy('a')).toBeUndefined();
});
