import { createCipheriv } from 'node:crypto';
import { expect, test } from 'vitest';
import { fc, hex, range, statusOf } from '../../../test/unit/fixtures.ts';
import { Filehandles } from './filehandles.ts';

const cluster = { id: '0123456789abcdef', handleKey: 'aa'.repeat(32) };
const handles = new Filehandles(cluster);
const answerTo = (handle) => statusOf(() => handles.fileOf(handle));

// Clients keep handles across upgrades, so these bytes must never change.
test('a handle is the version, the cluster, the export, the file and a MAC', () => {
  const signed = hex('00000001 0123456789abcdef 00000000 0000000100000002');
  const cipher = createCipheriv('aes-256-cbc', hex(cluster.handleKey), Buffer.alloc(16));
  const mac = cipher.update(hex('00000001 00000000 0000000100000002')).subarray(0, 12);
  expect(Buffer.from(handles.handleOf(2 ** 32 + 2), 'latin1')).toEqual(Buffer.concat([signed, mac]));
});

test('every server of the cluster reads the handles of the others', () => {
  fc.assert(
    fc.property(fc.maxSafeNat(), (file) => {
      expect(new Filehandles(cluster).fileOf(handles.handleOf(file))).toBe(file);
    }),
  );
});

test('a handle with any one bit changed is refused, also when the true one is cached', () => {
  const handle = handles.handleOf(42);
  expect(handles.fileOf(handle)).toBe(42);
  for (const bit of range(0, 8 * handle.length)) {
    const forged = Buffer.from(handle, 'latin1');
    forged[bit >> 3] ^= 1 << (bit & 7);
    expect(answerTo(forged.toString('latin1'))).toMatch(/^(BADHANDLE|STALE)$/);
  }
});

test('a handle of the wrong length, or signed with another key, is bad', () => {
  const handle = handles.handleOf(42);
  const otherKey = new Filehandles({ ...cluster, handleKey: 'bb'.repeat(32) }).handleOf(42);
  expect(['', handle.slice(0, -1), `${handle}\0`, otherKey].map(answerTo)).toEqual(Array(4).fill('BADHANDLE'));
});

test("another cluster's handle is stale", () => {
  expect(answerTo(new Filehandles({ ...cluster, id: 'fedcba9876543210' }).handleOf(42))).toBe('STALE');
});
