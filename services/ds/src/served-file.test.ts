import { deferred, ignore } from '@weft/runtime';
import { expect, test, vi } from 'vitest';
import { isPending } from '../../../test/unit/fixtures.ts';
import { ServedFile } from './served-file.ts';

const grant = (holder, size = '10') => ({ holder, size, firstSlot: 4 });
const install = (file, right, ...rest) => file.request(right, async () => grant(...rest));

test.each([
  ['its holder', ['8', '7'], false],
  ['everyone', 'all', false],
  ['another holder', ['8'], true],
])('a revocation for %s counts the same before and after the grant arrives', async (_, revocation, survives) => {
  const file = new ServedFile(ignore);
  await install(file, 'arrived', '7');
  const answer = deferred();
  const request = file.request('overtaken', () => answer.promise);
  file.revoke(revocation);
  answer.resolve(grant('7'));
  expect((await request)?.size).toBe(survives ? 10n : undefined);
  expect([file.isGranted('arrived'), file.isGranted('overtaken')]).toEqual([survives, survives]);
});

test('a grant that is asked for after a revocation stands, and an overtaken one does not bring its size', async () => {
  const file = new ServedFile(ignore);
  const old = deferred();
  const overtaken = file.request('read', () => old.promise);
  file.revoke('all');
  await install(file, 'read', '7', '3');
  old.resolve(grant('7', '1000'));
  expect(await overtaken).toBeUndefined();
  expect([file.isGranted('read'), file.knownSize, file.firstSlot]).toEqual([true, 3n, 4]);
});

test('the known size goes down only after every grant was revoked', async () => {
  const file = new ServedFile(ignore);
  await install(file, 'write', '7', '10');
  file.wrote(2n ** 60n, 1, 1);
  await install(file, 'read', '8', '10');
  expect(file.knownSize).toBe(2n ** 60n + 1n);
  file.revoke('all');
  await install(file, 'read', '8', '5');
  expect(file.knownSize).toBe(5n);
});

test.each([
  ['nothing', ignore, false],
  ['another pass', (file) => file.install('other', { ...grant('8'), isPass: true }), false],
  ['a grant', (file) => file.install('write', grant('8')), true],
  ['a revocation', (file) => file.revoke('all'), true],
])('a pass is not kept, and %s is noticed or not while it is used', async (_, disturb, isNoticed) => {
  const onUnused = vi.fn();
  const file = new ServedFile(onUnused);
  await file.watch(async (isDisturbed) => {
    await file.request('read', async () => ({ ...grant('7'), isPass: true }));
    disturb(file);
    expect([file.isGranted('read'), isDisturbed(), onUnused.mock.calls]).toEqual([false, isNoticed, []]);
  });
});

test('writes are reported once, and an empty one not at all', () => {
  const file = new ServedFile(ignore);
  file.wrote(100n, 5, 105);
  file.wrote(0n, 7, 0);
  file.wrote(900n, 0, 0);
  expect(file.takeUnreported()).toMatchObject({ end: 105n, bytes: 12n, growth: 105n });
  expect(file.takeUnreported()).toEqual({ end: 0n, writtenAtNs: 0n, bytes: 0n, growth: 0n });
});

test('draining waits for the work that had begun, also if it fails, and not for later work', async () => {
  const file = new ServedFile(ignore);
  const early = deferred();
  void file.track(early.promise);
  const drained = file.drained();
  void file.track(deferred().promise);
  expect(await isPending(drained)).toBe(true);
  early.reject(new Error('EIO'));
  await drained;
});

test('a file is kept until its last write has been reported', async () => {
  const onUnused = vi.fn();
  const file = new ServedFile(onUnused);
  await install(file, 'write', '7');
  await file.track(Promise.resolve(file.wrote(0n, 1, 1)));
  file.revoke('all');
  await expect(file.request('write', () => Promise.reject(new Error('refused')))).rejects.toThrow('refused');
  expect(file.requestFor('write')).toBeUndefined();
  expect(onUnused).not.toHaveBeenCalled();
  file.takeUnreported();
  expect(onUnused).toHaveBeenCalledOnce();
});
