import { expect, test } from 'vitest';
import { directRate, HISTORY_MS, Throughput } from './throughput.ts';

const counters = (bytes) => ({ traffic: { readBytes: '0', writtenBytes: String(bytes) } });

function recorded(...reports) {
  const throughput = new Throughput();
  for (const [atMs, servers] of reports) {
    const dataServers = Object.fromEntries(Object.entries(servers).map(([name, bytes]) => [name, counters(bytes)]));
    throughput.record({ activity: counters(0), dataServers }, atMs);
  }
  return throughput;
}

test.each([
  ['servers add up', { a: 100, b: 100 }, { a: 300, b: 700 }, 400],
  ['a restart is not a negative rate', { a: 5000 }, { a: 200 }, 100],
  ["a server that returns does not bring its whole life's bytes", { a: 0 }, { a: 0, b: 1e9 }, 0],
])('%s', (_, before, after, written) => {
  expect(directRate(recorded([0, before], [2000, after]).current(2000))).toEqual({ read: 0, written });
});

test('a silence is a gap, and the history is bounded', () => {
  const throughput = recorded(...[0, 2000, 4000, 60_000, 62_000].map((atMs) => [atMs, { a: atMs }]));
  expect(throughput.history(62_000).map(({ atMs, followsGap }) => [atMs, followsGap])).toEqual([
    [2000, true],
    [4000, false],
    [62_000, true],
  ]);
  expect(throughput.current(70_000)).toBeUndefined();
  expect(throughput.history(HISTORY_MS + 5000)).toHaveLength(1);
});
