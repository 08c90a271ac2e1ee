import { expect, test } from 'vitest';
import { fc, range } from '../../../../test/unit/fixtures.ts';
import { RangeLocks, WHOLE_FILE } from './range-locks.ts';

const BYTES = 16;
const OWNERS = [0, 1, 2];

/** The mode in which each owner holds each byte. */
class ByteModel {
  held = OWNERS.map(() => Array(BYTES).fill(undefined));

  /** The whole locks that stand in the way at the first byte where any does. */
  conflicts({ owner, mode, start, end }) {
    for (const byte of range(start, end)) {
      const blocks = (other) =>
        other !== owner && this.held[other][byte] && [mode, this.held[other][byte]].includes('exclusive');
      if (OWNERS.some(blocks)) return OWNERS.filter(blocks).map((other) => this.lockAt(other, byte));
    }
    return [];
  }

  countOf(owner) {
    return this.held[owner].filter((mode, byte, modes) => mode && mode !== modes[byte - 1]).length;
  }

  lockAt(owner, byte) {
    const modes = this.held[owner];
    let [start, end] = [byte, byte];
    while (modes[start - 1] === modes[byte]) start--;
    while (modes[end] === modes[byte]) end++;
    return { owner, mode: modes[byte], start, end };
  }
}

const requests = fc
  .tuple(
    fc.constantFrom(...OWNERS),
    fc.constantFrom('shared', 'shared', 'exclusive', undefined),
    fc.nat(BYTES - 1),
    fc.nat(6),
  )
  .map(([owner, mode, start, more]) => ({ owner, mode, start, end: Math.min(start + 1 + more, BYTES) }));

test.each([0n, WHOLE_FILE.end - BigInt(BYTES)])('from offset %i, locks agree with a model of each byte', (base) => {
  const placed = (lock) => ({ ...lock, start: base + BigInt(lock.start), end: base + BigInt(lock.end) });
  fc.assert(
    fc.property(fc.array(requests, { maxLength: 40, size: 'max' }), (requests) => {
      const [locks, model] = [new RangeLocks(), new ByteModel()];
      function isFree(request) {
        const expected = model.conflicts(request).map(placed);
        expect(expected.length > 0 ? expected : [undefined]).toContainEqual(locks.conflict(placed(request)));
        return expected.length === 0;
      }
      for (const request of requests) {
        const { owner, mode, start, end } = request;
        if (mode && !isFree(request)) continue;
        const [before, foreseen] = [model.countOf(owner), locks.growthBy(placed(request))];
        const growth = mode ? locks.lock(placed(request)) : locks.unlock(owner, placed({ start, end }));
        model.held[owner].fill(mode, start, end);
        expect([foreseen, growth]).toEqual([growth, model.countOf(owner) - before]);
        const holders = OWNERS.filter((each) => model.held[each].some(Boolean));
        expect([OWNERS.filter((each) => locks.holdsAny(each)), locks.ownerCount]).toEqual([holders, holders.length]);
      }
      for (const start of range(0, BYTES)) {
        for (const owner of OWNERS) isFree({ owner, mode: 'exclusive', start, end: start + 1 });
      }
    }),
    { numRuns: 200 },
  );
});

test('one lock can span thousands of others, and leaves them as they were', () => {
  const locks = new RangeLocks();
  const byte = (owner, mode, at) => ({ owner, mode, start: BigInt(at), end: BigInt(at + 1) });
  for (const i of range(0, 3000)) locks.lock(byte('many', 'shared', 2 * i));
  locks.lock({ owner: 'one', mode: 'shared', ...WHOLE_FILE });
  expect(locks.conflict(byte('many', 'exclusive', 3000))).toEqual({ owner: 'one', mode: 'shared', ...WHOLE_FILE });
  locks.unlock('one', WHOLE_FILE);
  expect(locks.conflict(byte('one', 'exclusive', 5998))).toEqual(byte('many', 'shared', 5998));
  expect(locks.conflict(byte('one', 'exclusive', 5997))).toBeUndefined();
  locks.unlock('many', WHOLE_FILE);
  expect(locks.ownerCount).toBe(0);
});

test('thousands of owners can nest their shared locks, and each costs one range', () => {
  const locks = new RangeLocks();
  const nested = (owner) => ({ owner, mode: 'shared', start: BigInt(owner), end: BigInt(40_000 - owner) });
  expect(new Set(range(0, 20_000).map((owner) => locks.lock(nested(owner))))).toEqual(new Set([1]));
  for (const owner of range(0, 19_999)) locks.unlock(owner, WHOLE_FILE);
  expect(locks.conflict({ owner: -1, mode: 'exclusive', ...WHOLE_FILE })).toEqual(nested(19_999));
});
