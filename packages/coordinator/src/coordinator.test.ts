import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { startEtcd, type TestEtcd } from '../../../test/support/etcd.ts';
import { eventually } from '../../../test/support/eventually.ts';
import {
  appendAll,
  bytes,
  connect,
  forever,
  journalOf,
  lead,
  listings,
  newFolder,
  newPrefix,
  numbered,
  openEmbedded,
  textAt,
  texts,
} from '../test/fixtures.ts';
import {
  type Coordinator,
  CoordinatorUnavailable,
  Deposed,
  JournalTrimmed,
  LEADER_KEY,
  MAX_JOURNAL_ENTRY_BYTES,
} from './index.ts';

let etcd: TestEtcd;
beforeAll(async () => {
  etcd = await startEtcd();
}, 60_000);
afterAll(() => etcd?.stop());

interface Cluster {
  /** What two services hold. */
  readonly one: Coordinator;
  readonly other: Coordinator;
  /** Another on the same data, once those have been closed. */
  reopen(): Promise<Coordinator>;
}

async function embeddedCluster(): Promise<Cluster> {
  const folder = await newFolder();
  const one = await openEmbedded(folder);
  return { one, other: one, reopen: () => openEmbedded(folder) };
}

async function etcdCluster(): Promise<Cluster> {
  const options = { urls: [etcd.url], prefix: newPrefix() };
  const [one, other] = await Promise.all([connect(options), connect(options)]);
  return { one, other, reopen: () => connect(options) };
}

async function revisionOf(coordinator: Coordinator, key: string): Promise<number> {
  return (await coordinator.get(key))?.revision ?? Number.NaN;
}

describe.each([
  ['embedded', embeddedCluster],
  ['etcd', etcdCluster],
])('the %s coordinator', (_, newCluster) => {
  describe('seeding', () => {
    const origin = { epoch: 2 ** 20, journalIndex: 2 ** 40, keys: new Map([['map', bytes('restored')]]) };

    test('sets the keys, and where epochs and the journal go on from, once', async () => {
      const { one, other, reopen } = await newCluster();
      await one.swap('map', undefined, bytes('never used'));
      expect(await one.seed(origin)).toBe(true);
      expect(await other.seed({ ...origin, keys: new Map([['map', bytes('again')]]) })).toBe(false);
      await Promise.all([one.close(), other.close()]);

      const next = await reopen();
      expect(await textAt(next, 'map')).toBe('restored');
      const term = await lead(next);
      expect(term.epoch).toBe(2 ** 20 + 1);
      await term.append(2 ** 40 + 1, bytes('first'));
      expect(await next.journalBounds()).toEqual({ trimmed: 2 ** 40, last: 2 ** 40 + 1 });
      await expect(journalOf(next, 7)).rejects.toThrow(JournalTrimmed);
    });

    test('is refused once anybody has led', async () => {
      const { one } = await newCluster();
      await (await lead(one)).resign();
      expect(await one.seed(origin)).toBe(false);
      expect(await one.get('map')).toBeUndefined();
    });
  });

  describe('keys', () => {
    test('a swap happens only at the expected revision', async () => {
      const { one, other } = await newCluster();
      expect(await one.swap('map', 1, bytes('never'))).toBe(false);
      expect(await one.swap('map', 0, bytes('never'))).toBe(false);
      expect(await one.swap('map', undefined, bytes('first'))).toBe(true);
      expect(await other.swap('map', undefined, bytes('never'))).toBe(false);
      const first = await revisionOf(other, 'map');
      expect(await other.swap('map', first, bytes(''))).toBe(true);
      expect(await one.swap('map', first, undefined)).toBe(false);
      expect(await textAt(one, 'map')).toBe('');
      expect(await one.swap('map', await revisionOf(one, 'map'), undefined)).toBe(true);
      expect(await other.get('map')).toBeUndefined();
    });

    test('of many swaps at once, one wins', async () => {
      const { one, other } = await newCluster();
      const outcomes = await Promise.all(
        [one, other, one, other, one, other].map((rival, i) => rival.swap('map', undefined, bytes(`${i}`))),
      );
      expect(outcomes.filter(Boolean)).toHaveLength(1);
      expect(await textAt(one, 'map')).toBe(`${outcomes.indexOf(true)}`);
    });

    test('a listing has the keys below its prefix, in byte order', async () => {
      const { one } = await newCluster();
      const keys = ['ds/', 'ds/a', 'ds/b', 'ds/\uff5e', 'ds/\u{1f600}'];
      for (const key of ['ds', 'ds0', ...keys.toReversed()]) await one.swap(key, undefined, bytes('x'));
      expect(texts(await one.list('ds/'))).toEqual(keys.map((key) => `${key}=x`));
    });

    test("the coordinator's own keys neither show nor collide", async () => {
      const { one } = await newCluster();
      const term = await lead(one);
      await appendAll(term, numbered(1, 2));
      await term.trim(1);
      expect(texts(await one.list(''))).toEqual(['leader=me']);
      for (const key of ['', 'format', 'epoch', 'last', 'trimmed', 'office', 'journal/0000000000000002']) {
        expect(await one.swap(key, undefined, bytes('mine'))).toBe(true);
      }
      expect(await journalOf(one, 1)).toEqual(numbered(2, 2));
    });

    test('a key or value that is too large is refused', async () => {
      const { one } = await newCluster();
      await expect(one.swap('k'.repeat(1025), undefined, bytes(''))).rejects.toThrow(RangeError);
      await expect(one.swap('k', undefined, Buffer.alloc(2 ** 20 + 1))).rejects.toThrow(RangeError);
      expect(await one.swap('k'.repeat(1024), undefined, Buffer.alloc(2 ** 20))).toBe(true);
    });
  });

  describe('watches', () => {
    test('a watch gives the listing, follows it in order, and ends with its signal', async () => {
      const { one, other } = await newCluster();
      const ending = new AbortController();
      const seen = listings(one, 'n', ending.signal);
      await eventually(() => expect(seen).toEqual([[]]));
      for (let n = 10; n <= 30; n++) await other.swap('n', (await other.get('n'))?.revision, bytes(`${n}`));
      await eventually(() => expect(seen.at(-1)).toEqual(['n=30']));
      expect(seen.flat()).toEqual([...new Set(seen.flat())].sort());

      ending.abort();
      const witness = listings(one, 'n');
      await other.swap('n', await revisionOf(other, 'n'), undefined);
      await eventually(() => expect(witness.at(-1)).toEqual([]));
      expect(seen.at(-1)).toEqual(['n=30']);
    });

    test('an announcement is seen until its signal aborts', async () => {
      const { one, other } = await newCluster();
      const seen = listings(other, 'mds/');
      const ending = new AbortController();
      one.announce('mds/a', bytes('here'), ending.signal);
      one.announce('mds/b', bytes('never'), AbortSignal.abort());
      await eventually(() => expect(seen.at(-1)).toEqual(['mds/a=here']));
      ending.abort();
      await eventually(() => expect(seen.at(-1)).toEqual([]));
    });

    test.each(['one', 'other'] as const)('a later announcement by %s outlives the first', async (who) => {
      const cluster = await newCluster();
      const { one } = cluster;
      const first = new AbortController();
      one.announce('a', bytes('first'), first.signal);
      one.announce('witness', bytes(''), first.signal);
      await eventually(async () => expect(texts(await one.list(''))).toEqual(['a=first', 'witness=']));
      cluster[who].announce('a', bytes('second'), forever());
      await eventually(async () => expect(await textAt(one, 'a')).toBe('second'));
      const revision = await revisionOf(one, 'a');
      first.abort();
      await eventually(async () =>
        expect(await one.list('')).toEqual([{ key: 'a', value: bytes('second'), revision }]),
      );
    });
  });

  describe('elections', () => {
    test('a rival waits for the leader to resign', async () => {
      const { one, other } = await newCluster();
      const first = await lead(one, 'one');
      const rival = lead(other, 'other');
      await first.append(1, bytes('entry 1'));
      expect([first.epoch, first.isHeld(), await textAt(other, LEADER_KEY)]).toEqual([1, true, 'one']);

      await first.resign();
      await first.ended;
      const second = await rival;
      expect([second.epoch, second.isHeld(), await textAt(one, LEADER_KEY)]).toEqual([2, true, 'other']);
      expect(first.isHeld()).toBe(false);
      await expect(first.append(2, bytes('late'))).rejects.toThrow(Deposed);
      await expect(first.trim(1)).rejects.toThrow(Deposed);
      await first.resign();
      await second.append(2, bytes('entry 2'));
      expect(await journalOf(one, 0)).toEqual(numbered(1, 2));
    });

    test('candidates that start together lead one at a time', async () => {
      const { one, other } = await newCluster();
      const epochs: number[] = [];
      await Promise.all(
        [one, other, one, other].map(async (candidate) => {
          const term = await lead(candidate);
          await term.append(epochs.push(term.epoch), bytes(''));
          await term.resign();
        }),
      );
      expect(epochs).toEqual([1, 2, 3, 4]);
    });

    test('deleting the leader key ends the term before a rival is elected', async () => {
      const { one, other } = await newCluster();
      const term = await lead(one);
      await other.swap(LEADER_KEY, await revisionOf(other, LEADER_KEY), undefined);
      await lead(other);
      expect(term.isHeld()).toBe(false);
      await term.ended;
    });

    test('a leader that does not yet know that it is deposed cannot write', async () => {
      const { one, other } = await newCluster();
      const term = await lead(one);
      await other.swap(LEADER_KEY, await revisionOf(other, LEADER_KEY), undefined);
      await expect(term.append(1, bytes('late'))).rejects.toThrow(Deposed);
      expect(await other.journalBounds()).toEqual({ trimmed: 0, last: 0 });
    });

    test('a signal ends a campaign, but not a term', async () => {
      const { one, other } = await newCluster();
      const ending = new AbortController();
      const term = await one.campaign(bytes('one'), ending.signal);
      const rival = other.campaign(bytes('other'), ending.signal);
      ending.abort(new Error('enough'));
      await expect(rival).rejects.toThrow('enough');
      await term.append(1, bytes(''));
      await term.resign();
      await expect(other.campaign(bytes('other'), ending.signal)).rejects.toThrow('enough');
      expect((await lead(one)).epoch).toBe(2);
    });
  });

  describe('the journal', () => {
    test('is read from any point that has not been trimmed', async () => {
      const { one, other } = await newCluster();
      expect([await other.journalBounds(), await journalOf(other, 0)]).toEqual([{ trimmed: 0, last: 0 }, []]);
      const term = await lead(one);
      await appendAll(term, numbered(1, 12));
      await term.trim(4);
      await term.trim(2);
      expect(await other.journalBounds()).toEqual({ trimmed: 4, last: 12 });
      expect(await journalOf(other, 4)).toEqual(numbered(5, 12));
      expect(await journalOf(other, 9)).toEqual(numbered(10, 12));
      expect([await journalOf(other, 12), await journalOf(other, 99)]).toEqual([[], []]);
      await expect(journalOf(other, 3)).rejects.toThrow(JournalTrimmed);
    });

    test('takes a repeat of the last append, and nothing else out of turn', async () => {
      const { one } = await newCluster();
      const term = await lead(one);
      await appendAll(term, [...numbered(1, 2), ...numbered(2, 2)]);
      for (const index of [0, 1, 2, 4, 2.5]) await expect(term.append(index, bytes('x'))).rejects.toThrow(RangeError);
      await expect(term.append(3, Buffer.alloc(MAX_JOURNAL_ENTRY_BYTES + 1))).rejects.toThrow(RangeError);
      await expect(term.trim(3)).rejects.toThrow(RangeError);
      expect(await journalOf(one, 0)).toEqual(numbered(1, 2));
      await term.trim(2);
      await appendAll(term, numbered(2, 3));
      expect(await journalOf(one, 2)).toEqual(numbered(3, 3));
    });

    test('carries empty entries and the largest, and tells a reader that a trim overtook', async () => {
      const { one, other } = await newCluster();
      const term = await lead(one);
      const sizes = [0, 0, 0, ...Array<number>(6).fill(MAX_JOURNAL_ENTRY_BYTES)];
      const written = sizes.map((size, i) => ({ index: i + 1, entry: Buffer.alloc(size, i) }));
      await appendAll(term, written);
      const read = await journalOf(other, 0);
      expect(read.map(({ entry }, i) => written[i]?.entry.equals(entry))).toEqual(sizes.map(() => true));

      const overtaken = async (): Promise<void> => {
        for await (const _ of other.readJournal(0)) await term.trim(sizes.length);
      };
      await expect(overtaken()).rejects.toThrow(JournalTrimmed);
    });

    test('is read and trimmed in many steps when it is long', { timeout: 120_000 }, async () => {
      const { one } = await newCluster();
      const term = await lead(one);
      await appendAll(term, numbered(1, 1100));
      expect(await journalOf(one, 0)).toEqual(numbered(1, 1100));
      await term.trim(1099);
      expect(await one.journalBounds()).toEqual({ trimmed: 1099, last: 1100 });
    });
  });

  test('closing ends what is transient and keeps the rest', async () => {
    const { one, reopen } = await newCluster();
    const term = await lead(one);
    await appendAll(term, numbered(1, 3));
    await term.trim(3);
    one.announce('mds/a', bytes('here'), forever());
    await eventually(async () => expect(await textAt(one, 'mds/a')).toBe('here'));
    await one.swap('map', undefined, bytes('kept'));
    await one.swap('job', undefined, bytes('old'));
    const [map, oldJob] = [await one.get('map'), await revisionOf(one, 'job')];
    await one.swap('job', oldJob, undefined);
    const campaign = expect(lead(one)).rejects.toThrow(CoordinatorUnavailable);

    await one.close();
    await Promise.all([term.ended, campaign]);
    await expect(one.get('map')).rejects.toThrow(CoordinatorUnavailable);
    await expect(one.swap('new', undefined, bytes(''))).rejects.toThrow(CoordinatorUnavailable);

    const next = await reopen();
    expect(await next.list('')).toEqual([map]);
    expect(await next.journalBounds()).toEqual({ trimmed: 3, last: 3 });
    await next.swap('job', undefined, bytes('new'));
    expect(await revisionOf(next, 'job')).toBeGreaterThan(oldJob);
    expect((await lead(next)).epoch).toBeGreaterThan(term.epoch);
  });
});
