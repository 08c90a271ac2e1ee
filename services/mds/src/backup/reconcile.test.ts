import { Striping } from '@weft/cluster';
import { expect, test } from 'vitest';
import { inodeWith, newJournal } from '../../test/fixtures.ts';
import { cuts, inodes } from '../store/schema.ts';
import { reconcile } from './reconcile.ts';

const UNIT = 65_536;
const FILE = 50;
const TAKEN_AT_NS = 1000_000_000_000n;
const [OLD, NEW] = [TAKEN_AT_NS / 2n, TAKEN_AT_NS + 1n];

// The file had a unit in each of two slots, and was then truncated to 10 bytes.
test.each([
  ['nothing was written since', [[0, 10, OLD]], [], true],
  ['old bytes show that it was never finished', [[0, UNIT, OLD]], [1], true],
  [
    'it was made on one server only',
    [
      [0, 10, NEW],
      [1, UNIT, OLD],
    ],
    [],
    true,
  ],
  ['the file was written since', [[0, UNIT, NEW]], [], false],
  ['a server that is away may have newer bytes', [[0, 10, OLD]], [1], false],
])('a truncation that was under way, when %s', async (_, components, unavailable, isKept) => {
  const { store } = await (await newJournal()).openStore();
  const sighted = components.map(([slot, length, modifiedAtNs]) => ({ slot, server: 'ds', length, modifiedAtNs }));
  const striping = new Striping({ slots: 2, stripeUnitBytes: UNIT });
  store.transact((transaction) => {
    transaction.put(inodes, FILE, inodeWith({ size: 10n, storedBytes: 10n }));
    transaction.put(cuts, FILE, { firstSlot: 0, keep: 10n, upTo: BigInt(2 * UNIT) });
    reconcile(transaction, FILE, sighted, { striping, takenAtNs: TAKEN_AT_NS, unavailable: new Set(unavailable) });
  });
  expect(store.get(cuts, FILE) !== undefined).toBe(isKept);
  expect(store.get(inodes, FILE).size).toBe(BigInt(isKept ? 10 : components[0][1]));
});
