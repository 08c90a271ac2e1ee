import { EMPTY_MAP, holders, inSync, isAway } from '@weft/cluster';
import { describe, expect, test } from 'vitest';
import { fc } from '../../../../test/unit/fixtures.ts';
import { advanced, Sightings } from './advance.ts';
import { Refused, replanned } from './plan.ts';
import { requireRoomToDrain, withCopies, withDraining, withServer } from './requests.ts';

const policy = { slots: 6, dataServers: 2, repairAfterMs: 60_000 };
const server = (name, more) => ({
  name,
  storeId: name,
  nfsAddress: `${name}:1`,
  peerAddress: `${name}:2`,
  zone: '',
  capacityBytes: 1,
  ...more,
});

/** A map, the passing of time, and servers that do what the map tells them. */
class Simulation {
  nowMs = 1e12;
  down = new Set();

  constructor(names, copies) {
    this.map = { ...EMPTY_MAP, copies };
    this.policy = { ...policy, dataServers: names.length };
    for (const name of names) this.join(name);
  }

  change(how) {
    this.map = { ...replanned(how(this.map), this.policy, this.nowMs), epoch: this.map.epoch + 1 };
  }

  join(name, more) {
    this.change((map) => withServer(map, server(name, more), this.nowMs));
  }

  step({ finishes = true, seconds = 1, unreachable = [], alter = (each) => each, silences = {} } = {}) {
    this.nowMs += seconds * 1000;
    const usageOf = (name) => ({
      freeBytes: '1000000000',
      unreachable,
      synchronisations: this.map.placements.flatMap(({ primary, pending }, slot) =>
        pending
          .filter((copy) => primary === name && !isAway(copy))
          .map((copy) => alter({ ...copy, slot, progress: finishes ? 1 : 0.5 })),
      ),
    });
    const names = this.map.servers.map(({ name }) => name);
    const dataServers = Object.fromEntries(
      names.filter((name) => !this.down.has(name)).map((name) => [name, usageOf(name)]),
    );
    const silentMs = Object.fromEntries(
      names.map((name) => [name, silences[name] ?? (this.down.has(name) ? 5000 : 0)]),
    );
    this.change((map) => advanced(map, new Sightings({ dataServers, silentMs }, this.nowMs), this.policy));
  }

  settle() {
    for (let i = 0; i < 5; i++) this.step();
  }

  copiesOn(name) {
    return this.map.placements.filter((placement) => inSync(placement).includes(name)).length;
  }
}

describe('joining', () => {
  test('slots are placed when enough different servers have joined, in the order of their names', () => {
    const twice = [server('a'), server('a')].reduce(
      (map, each) => replanned(withServer(map, each, 0), policy, 0),
      EMPTY_MAP,
    );
    expect(twice).toMatchObject({ servers: { length: 1 }, placements: [] });
    expect(replanned(twice, { ...policy, dataServers: 1 }, 0).placements).toHaveLength(6);
    expect(new Simulation(['ds-10', 'ds-9'], 1).map.placements.slice(0, 2).map(({ primary }) => primary)).toEqual([
      'ds-9',
      'ds-10',
    ]);
  });

  test('a new address moves no slot', () => {
    const cluster = new Simulation(['a', 'b'], 1);
    const { placements } = cluster.map;
    cluster.join('a', { nfsAddress: 'elsewhere:1' });
    expect(cluster.map).toMatchObject({ placements, servers: [{ nfsAddress: 'elsewhere:1' }, {}] });
  });

  test('an emptied disk is refused where it held the only copy, and filled again elsewhere', () => {
    expect(() => new Simulation(['a', 'b'], 1).join('a', { storeId: 'new' })).toThrow(Refused);
    const cluster = new Simulation(['a', 'b'], 2);
    cluster.join('a', { storeId: 'new' });
    for (const placement of cluster.map.placements)
      expect(placement).toMatchObject({ primary: 'b', replicas: [], pending: [{ name: 'a', isNew: true }] });
    cluster.settle();
    expect(cluster.copiesOn('a')).toBe(6);
  });
});

describe('a lost server', () => {
  test('is replaced as primary at once, and as a copy only after the wait', () => {
    const cluster = new Simulation(['a', 'b', 'c'], 2);
    cluster.down.add('a');
    cluster.settle();
    expect(['a', 'b', 'c'].map((name) => cluster.copiesOn(name))).toEqual([0, 4, 4]);
    cluster.step({ seconds: 60 });
    cluster.settle();
    expect(cluster.map.placements.map((placement) => holders(placement).sort())).toEqual(Array(6).fill(['b', 'c']));
  });

  test('catches up on its own copies when it returns in time', () => {
    const cluster = new Simulation(['a', 'b', 'c'], 2);
    const { placements } = cluster.map;
    cluster.down.add('a');
    cluster.settle();
    cluster.down.clear();
    cluster.step({ finishes: false });
    expect(cluster.map.placements.flatMap(({ pending }) => pending)).toMatchObject(
      Array(4).fill({ name: 'a', isNew: false, awaySinceMs: 0 }),
    );
    cluster.settle();
    expect(cluster.map.placements).toEqual(placements);
  });

  test('that missed writes is not promoted when the last current copy goes too', () => {
    const cluster = new Simulation(['a', 'b'], 2);
    cluster.down = new Set('a');
    cluster.step();
    cluster.down = new Set('b');
    cluster.step({ seconds: 600 });
    cluster.step({ seconds: 600 });
    for (const placement of cluster.map.placements) expect(inSync(placement)).toEqual(['b']);
  });

  test('is not dropped in favour of one that went silent a moment later', () => {
    const cluster = new Simulation(['a', 'b'], 2);
    cluster.down = new Set('ab');
    cluster.step({ silences: { a: 3000, b: 2750 } });
    expect([cluster.copiesOn('a'), cluster.copiesOn('b')]).toEqual([6, 6]);
  });

  test('stays lost when a new metadata server has only begun to count its silence', () => {
    const cluster = new Simulation(['a', 'b', 'c'], 2);
    cluster.down.add('a');
    for (const seconds of [1, 60]) cluster.step({ seconds, finishes: false });
    const { placements } = cluster.map;
    cluster.step({ silences: { a: 0 }, finishes: false });
    expect(cluster.map.placements.map(({ targets }) => targets)).toEqual(placements.map(({ targets }) => targets));
  });

  test('that only its primary cannot reach stops being a replica', () => {
    const cluster = new Simulation(['a', 'b'], 2);
    cluster.step({ unreachable: ['b'] });
    expect(cluster.map.placements[0]).toMatchObject({ primary: 'a', replicas: [], pending: [{ name: 'b' }] });
  });
});

test('a report on an earlier synchronisation does not put a copy in sync', () => {
  const cluster = new Simulation(['a'], 1);
  cluster.join('b');
  cluster.step();
  cluster.step({ alter: (report) => ({ ...report, sinceEpoch: report.sinceEpoch - 1 }) });
  expect(cluster.copiesOn('b')).toBe(0);
  cluster.settle();
  expect([cluster.copiesOn('a'), cluster.copiesOn('b')]).toEqual([3, 3]);
});

test('a drain is refused when the rest cannot hold the copies or the data', () => {
  const draining = withDraining(new Simulation(['a', 'b', 'c'], 2).map, 'a', true);
  const disk = (fileSystem) => ({ fileSystem, usedBytes: '100', freeBytes: '40' });
  expect(() => requireRoomToDrain(draining, 'a', { a: disk('1'), b: disk('2') })).toThrow(
    /1 data servers are up to hold 2 copies/,
  );
  expect(() => requireRoomToDrain(draining, 'a', { a: disk('1'), b: disk('2'), c: disk('3') })).toThrow(
    /have room for/,
  );
  expect(() => requireRoomToDrain(draining, 'a', { a: disk('1'), b: disk('1'), c: disk('3') })).not.toThrow();
  expect(() => withDraining(draining, 'z', true)).toThrow(/no data server is named z/);
});

test('whatever happens, only a current copy leads, and in the end every slot is where it belongs', () => {
  const names = ['a', 'b', 'c', 'd'];
  const event = fc.record({
    down: fc.subarray(names),
    draining: fc.subarray(names, { maxLength: 1 }),
    copies: fc.integer({ min: 1, max: 3 }),
    finishes: fc.boolean(),
    seconds: fc.constantFrom(1, 100),
  });
  fc.assert(
    fc.property(fc.array(event, { maxLength: 20, size: 'max' }), (events) => {
      const cluster = new Simulation(names, 2);
      for (const { down, draining, copies, ...step } of events) {
        cluster.down = new Set(down);
        cluster.change((map) =>
          map.servers.reduce((each, { name }) => withDraining(each, name, draining.includes(name)), { ...map, copies }),
        );
        const before = cluster.map.placements;
        cluster.step(step);
        for (const [slot, placement] of cluster.map.placements.entries()) {
          const { primary, pending } = before[slot];
          const synchronised = step.finishes && !down.includes(primary) ? pending.filter((copy) => !isAway(copy)) : [];
          expect([...inSync(before[slot]), ...synchronised.map(({ name }) => name)]).toEqual(
            expect.arrayContaining(inSync(placement)),
          );
          expect(new Set(holders(placement)).size).toBe(holders(placement).length);
        }
      }
      cluster.down.clear();
      for (const name of names) cluster.join(name);
      cluster.step();
      cluster.change((map) =>
        withCopies(
          names.reduce((each, name) => withDraining(each, name, false), map),
          2,
          cluster.policy,
          cluster.nowMs,
        ),
      );
      cluster.settle();
      for (const placement of cluster.map.placements) {
        expect([holders(placement), inSync(placement).length]).toEqual([placement.targets, 2]);
      }
    }),
  );
});
