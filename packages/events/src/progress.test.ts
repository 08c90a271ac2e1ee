import { expect, test } from 'vitest';
import { resumption } from './progress.ts';

const at = (entry, count = 0) => ({ entry, count });
const known = { history: 'h', cursor: at(8), last: { id: 'h-5-2', sequence: 20 } };
const tail = (id, sequence, isEmpty = id === undefined) => ({ id, sequence, isEmpty });
const bounds = { trimmed: 3, last: 12 };

test.each([
  ['ends as recorded', tail('h-5-2', 20), at(8), undefined],
  ['is ahead of the record', tail('h-9-3', 31), at(9, 3), undefined],
  ['ends with a later gap', tail('h-13-0-ab12', 31), at(13), undefined],
  ['has lost what the backlog still has', tail('h-4-1', 17), at(4, 1), undefined],
  ['has lost more', tail('h-3-1', 15), at(8), 'stream-lost'],
  ['is new', tail(undefined, 0), at(8), 'stream-lost'],
  ['was purged', tail(undefined, 20), at(8), undefined],
  ['ends with a message of a stranger', tail(undefined, 21, false), at(8), 'stream-lost'],
  ['ends in another history', tail('other-9-1', 20), at(8), 'stream-lost'],
])('a stream that %s', (_, tail, cursor, expectedGap) => {
  const { from, gap } = resumption(known, tail, bounds);
  expect(gap).toBe(expectedGap);
  expect(from).toEqual({ history: 'h', cursor, last: { id: tail.id ?? known.last.id, sequence: tail.sequence } });
});

test('a history opens with a gap, which only one publisher makes', () => {
  const fresh = { history: 'h', cursor: at(8) };
  expect(resumption(fresh, tail(undefined, 0), bounds)).toEqual({ from: fresh, gap: 'started' });
  expect(resumption(fresh, tail('other-9-1', 4), bounds)).toMatchObject({ from: fresh, gap: 'started' });
  expect(resumption(fresh, tail('h-8-0-ab12', 1), bounds).gap).toBeUndefined();
});

test('a stream that is ahead of the backlog itself begins a new history', () => {
  const { from, gap } = resumption(known, tail('h-13-1', 90), bounds);
  expect([gap, from.cursor, from.last]).toEqual(['started', at(8), { id: 'h-13-1', sequence: 90 }]);
  expect(from.history).not.toBe('h');
});
