import { expect, onTestFinished, test, vi } from 'vitest';
import { ContextTable } from './context-table.ts';

function tableOf(capacity) {
  const table = new ContextTable((size) => size <= capacity);
  const released = [];
  // A handle starts with its address.
  const add = (handle, expiresAtMs = Number.POSITIVE_INFINITY) =>
    table.add({ handle, address: handle[0], expiresAtMs, context: { release: () => released.push(handle) } });
  return { table, add, released };
}

test('the address that has the most gives up the one that it used least recently', () => {
  const { table, add, released } = tableOf(4);
  for (const handle of ['a1', 'b1', 'b2', 'b3']) add(handle);
  table.touch(table.find('b1'));
  for (const handle of ['c1', 'c2', 'c3']) add(handle);
  expect(released).toEqual(['b2', 'c1', 'c2']);
  expect([table.find('a1')?.handle, table.find('b2')]).toEqual(['a1', undefined]);
});

test('a new address gets in when every other has one', () => {
  const { add, released } = tableOf(2);
  for (const handle of ['a1', 'b1', 'c1']) add(handle);
  expect(released).toEqual(['a1']);
});

test('contexts that have expired are let go of, once', () => {
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => vi.useRealTimers());
  const { table, add, released } = tableOf(9);
  add('a1', performance.now() + 1000);
  const entry = table.find('a1');
  vi.advanceTimersByTime(60_000);
  add('a2');
  table.remove(entry);
  expect(released).toEqual(['a1']);
});
