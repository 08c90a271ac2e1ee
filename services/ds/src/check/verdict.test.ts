import { expect, test } from 'vitest';
import { judge } from './verdict.ts';

const data = (digest, length = 10) => ({ length, isHole: false, digest });
const hole = (length = 10) => ({ length, isHole: true, digest: 'zeros' });
const unreadable = data(undefined);

test.each([
  ['equal copies', [data('x'), data('x')], '', 'a', {}],
  ['zeros and a hole', [hole(), data('zeros')], '', 'b', {}],
  ['one of three differs', [data('y'), data('x'), data('x')], '', 'b', { a: 'differs' }],
  ['two differ', [data('y'), data('x')], '', undefined, { a: 'disputed', b: 'disputed' }],
  ['two differ, and one is preferred', [data('y'), data('x')], 'b', 'b', { a: 'differs' }],
  ['the preferred one is outvoted', [data('y'), data('x'), data('x')], 'a', 'b', { a: 'differs' }],
  ['two have lost it', [hole(0), hole(0), data('x')], 'a', 'c', { a: 'short', b: 'short' }],
  ['one has lost its end', [data('y', 4), data('x')], '', 'b', { a: 'short' }],
  ['one has a hole for data', [hole(), data('x')], '', 'b', { a: 'differs' }],
  ['one cannot be read', [unreadable, data('x')], '', 'b', { a: 'unreadable' }],
  ['the only one cannot be read', [unreadable], '', undefined, { a: 'unreadable' }],
  ['the only whole one cannot be read', [unreadable, data('y', 4)], '', undefined, { a: 'unreadable', b: 'short' }],
  ['the only one with data cannot be read', [unreadable, hole()], '', undefined, { a: 'unreadable' }],
])('%s', (_, copies, preferred, source, faults) => {
  const verdict = judge(
    copies.map((copy, index) => ({ ...copy, name: 'abc'[index] })),
    preferred,
  );
  expect([verdict.source?.name, Object.fromEntries(verdict.faults)]).toEqual([source, faults]);
});
