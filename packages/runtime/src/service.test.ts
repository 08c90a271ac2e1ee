import { expect, test } from 'vitest';
import { Teardown } from './service.ts';

test('a failed start is undone in reverse order, past a step that fails too', async () => {
  const undone = [];
  const running = Teardown.around(async (teardown) => {
    teardown.defer(() => undone.push(`first, aborted: ${signal.aborted}`));
    const signal = teardown.signal(new AbortController().signal);
    teardown.defer(() => Promise.reject(new Error('cannot undo')));
    teardown.defer(async () => undone.push(`last, aborted: ${signal.aborted}`));
    throw new Error('cannot start');
  });
  await expect(running).rejects.toThrow(/cannot/);
  expect(undone).toEqual(['last, aborted: false', 'first, aborted: true']);
});

test('a signal follows its parent, also one that has already aborted', async () => {
  await Teardown.around(async (teardown) => {
    const parent = new AbortController();
    const early = teardown.signal(parent.signal);
    parent.abort();
    expect([early.aborted, teardown.signal(parent.signal).aborted]).toEqual([true, true]);
  });
});
