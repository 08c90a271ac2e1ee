import { expect, test } from 'vitest';
import { fc, range } from '../../../../test/unit/fixtures.ts';
import { ClientLoad, Pacer } from './pacer.ts';

const MiB = 2 ** 20;
const LINK_BYTES_PER_MS = 50_000;
const RUN_MS = 60_000;

/**
 * Runs a link on which each of the `workers` sends a megabyte, rests as it is told, and sends the next. It is shared
 * evenly among those that are sending and the clients' `flows`, which want `demand` of it. Returns each side's part.
 */
function shares({ workers, flows, demand }) {
  const load = new ClientLoad();
  const pacer = new Pacer(load);
  const steps = range(0, workers).map(() => ({ startsAtMs: 0, left: MiB }));
  const total = { clients: 0, moves: 0 };
  for (let nowMs = 1; nowMs <= RUN_MS; nowMs++) {
    const sending = steps.filter(({ startsAtMs }) => startsAtMs < nowMs);
    const clients = Math.min(demand, flows / (flows + sending.length));
    if (demand > 0) load.note('read', clients * LINK_BYTES_PER_MS, nowMs);
    total.clients += clients / RUN_MS;
    if (sending.length > 0) total.moves += (1 - clients) / RUN_MS;
    for (const step of sending) {
      step.left -= ((1 - clients) * LINK_BYTES_PER_MS) / sending.length;
      if (step.left > 0) continue;
      const restMs = pacer.charge({ tookMs: nowMs - step.startsAtMs, bytes: MiB }, nowMs) ?? 0;
      Object.assign(step, { startsAtMs: nowMs + restMs, left: MiB });
    }
  }
  return total;
}

const workers = fc.integer({ min: 1, max: 40 });
const flows = fc.integer({ min: 1, max: 64 });

test('clients that would fill the link keep about three quarters, however many steps run at once', () => {
  const property = fc.property(workers, flows, (workers, flows) => {
    expect(shares({ workers, flows, demand: 1 }).clients).toBeGreaterThan(0.7);
  });
  fc.assert(property, { numRuns: 20 });
});

test('beside such clients a move gets most of its quarter, as far as the link would give it that', () => {
  const property = fc.property(workers, flows, (workers, flows) => {
    const unpaced = workers / (workers + flows);
    expect(shares({ workers, flows, demand: 1 }).moves).toBeGreaterThan(0.7 * Math.min(unpaced, 0.25));
  });
  fc.assert(property, { numRuns: 20 });
});

test.each([1, 4, 20])('beside light clients, %i steps at once have a quarter of the time', (workers) => {
  expect(shares({ workers, flows: 1, demand: 0.001 }).moves).toBeCloseTo(0.25, 1);
});

test('with no clients a move has the whole link', () => {
  expect(shares({ workers: 4, flows: 1, demand: 0 }).moves).toBeCloseTo(1);
});

test('a step that stalled for a minute is followed by a short rest, and by none once clients have gone', () => {
  const load = new ClientLoad();
  const pacer = new Pacer(load);
  load.note('write', 0, 60_000);
  expect(pacer.charge({ tookMs: 60_000, bytes: MiB }, 60_000)).toBe(3000);
  expect(pacer.charge({ tookMs: 20, bytes: MiB }, 61_000)).toBeUndefined();
});
