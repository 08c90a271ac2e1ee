import { JournalTrimmed, openEmbeddedCoordinator } from '@weft/coordinator';
import { expect, onTestFinished, test } from 'vitest';
import { newFolder, range } from '../../../../test/unit/fixtures.ts';
import { newsOfHealth } from './facts.ts';
import { MAX_WAITING_BYTES, Outbox } from './outbox.ts';

async function newOutboxes(count) {
  const coordinator = await openEmbeddedCoordinator(await newFolder());
  onTestFinished(() => coordinator.close());
  return range(0, count).map(() => new Outbox(coordinator));
}

const see = (outbox, health, { reason = '', doneUpTo = 0 } = {}) =>
  outbox.add(async (known) => newsOfHealth(known, { health, reason, metadataCopies: 0 }), doneUpTo);

async function entriesOf(outbox, after) {
  const entries = [];
  for await (const { index, happenings } of outbox.read(after)) entries.push(`${index} ${happenings[0].health}`);
  return entries;
}

test('a change that several replicas see makes one event, which goes once it is published', async () => {
  const outboxes = await newOutboxes(3);
  for (const health of ['ok', 'degraded']) await Promise.all(outboxes.map((outbox) => see(outbox, health)));
  expect(await entriesOf(outboxes[0], 0)).toEqual(['1 ok', '2 degraded']);
  expect(outboxes.map(({ latest }) => latest)).toEqual([2, 2, 2]);
  await see(outboxes[1], 'ok', { doneUpTo: 1 });
  expect(await outboxes[2].bounds()).toEqual({ trimmed: 1, last: 3 });
  expect(await entriesOf(outboxes[2], 2)).toEqual(['3 ok']);
});

test('when it is full, the oldest events go', async () => {
  const [outbox] = await newOutboxes(1);
  for (const health of ['a', 'b', 'c', 'd']) await see(outbox, health, { reason: 'x'.repeat(MAX_WAITING_BYTES / 3) });
  await expect(entriesOf(outbox, 1)).rejects.toThrow(JournalTrimmed);
  expect(await entriesOf(outbox, 2)).toEqual(['3 c', '4 d']);
});
