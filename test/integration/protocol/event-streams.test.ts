/** The publisher and the follower against a real NATS, with a backlog that the test controls. */
import { cp, rm } from 'node:fs/promises';
import { JournalTrimmed, openEmbeddedCoordinator } from '@weft/coordinator';
import { Follower, Publisher } from '@weft/events';
import { silentLogger } from '@weft/runtime';
import { connect } from 'nats';
import { expect, test } from 'vitest';
import { eventually } from '../../support/eventually.ts';
import { TestNats } from '../../support/nats.ts';
import { Scope, temporaryFolder } from '../../support/scope.ts';
import { range } from '../../unit/fixtures.ts';

const STREAM = 'weft-c1-cluster';

/** Its events are numbered from 1, in `slots`. */
class TestBacklog {
  entries = [];
  trimmed = 0;
  count = 0;

  get latest() {
    return this.entries.length;
  }

  add(...sizes) {
    for (const size of sizes)
      this.entries.push(range(0, size).map(() => ({ time: '', type: 'slots-moved', slots: ++this.count })));
  }

  bounds = async () => ({ trimmed: this.trimmed, last: this.latest });

  async *read(after) {
    if (after < this.trimmed) throw new JournalTrimmed();
    yield* this.entries.slice(after).map((happenings, at) => ({ index: after + 1 + at, happenings }));
  }
}

async function newCoordinator() {
  const coordinator = await openEmbeddedCoordinator(await temporaryFolder());
  Scope.current.defer(() => coordinator.close());
  return coordinator;
}

async function setUp(...natsFlags) {
  const nats = await TestNats.start(...natsFlags);
  const backlog = new TestBacklog();
  const common = { clusterId: 'c1', kind: 'cluster', urls: [nats.url] };
  const coordinator = await newCoordinator();

  /** Runs a publisher until it is stopped, or the test ends. */
  function publish(options = {}) {
    const controller = new AbortController();
    const host = { log: silentLogger, signal: controller.signal };
    const publisher = new Publisher({ ...common, coordinator, backlog, startAfter: 0, ...options }, host);
    const done = publisher.run();
    const stop = () => Promise.resolve(controller.abort()).then(() => done);
    Scope.current.defer(stop);
    return Object.assign(publisher, { stop });
  }

  async function read(options = {}) {
    const events = [];
    const onEvent = (event, position) => void events.push({ ...event, position });
    const host = { log: silentLogger, signal: new AbortController().signal };
    await new Follower({ ...common, after: 'start', stopsAtEnd: true, onEvent, ...options }, host).run();
    return events;
  }
  const holds = (expected, options = {}) =>
    eventually(async () => {
      const events = await read(options);
      expect(events.map(summary)).toEqual(expected);
      return events;
    });

  async function withClient(use) {
    const client = await connect({ servers: nats.url });
    await use(await client.jetstreamManager(), client).finally(() => client.close());
  }
  return { nats, backlog, publish, read, holds, withClient };
}

const summary = (event) => event.slots ?? event.reason;

test('rival publishers that come and go leave each event in the stream once, in order', async () => {
  const { backlog, publish, holds } = await setUp();
  const rivals = [publish(), publish(), publish()];
  await holds(['started']);
  for (const round of range(0, 6)) {
    backlog.add(0, 1, 300, 0, 7);
    await rivals[round].stop();
    rivals.push(publish());
  }
  const events = await holds(['started', ...range(1, backlog.count + 1)]);
  expect(events.map(({ previous }) => previous)).toEqual([null, ...events.slice(0, -1).map(({ id }) => id)]);
  expect(new Set(events.map(({ id }) => id)).size).toBe(events.length);
});

test('what NATS acknowledged and lost is published again while the backlog has it, and is a gap after that', async () => {
  const { nats, backlog, publish, holds } = await setUp();
  const copy = await temporaryFolder();
  async function loseTail(meanwhile = () => {}) {
    await nats.kill();
    await rm(nats.folder, { recursive: true });
    await cp(copy, nats.folder, { recursive: true });
    meanwhile();
    await nats.resume();
  }
  publish();
  backlog.add(2);
  await holds(['started', 1, 2]);
  await cp(nats.folder, copy, { recursive: true });
  backlog.add(1, 1);
  const before = await holds(['started', 1, 2, 3, 4]);

  await loseTail();
  expect(await holds(['started', 1, 2, 3, 4])).toEqual(before);
  await loseTail(() => {
    backlog.trimmed = 3;
    backlog.add(1, 1);
  });
  await holds(['started', 1, 2, 'stream-lost', 5, 6]);
  // The message that this position names is now another, and resuming behind it would skip the gap.
  await holds(['started', 1, 2, 'stream-lost', 5, 6], { after: before.at(-1).position });
});

test('a reader whose position has left the stream is told so, unless it has missed nothing', async () => {
  const { backlog, publish, holds, withClient } = await setUp();
  publish();
  backlog.add(4);
  const [, first, second] = await holds(['started', 1, 2, 3, 4]);
  await withClient((manager) => manager.streams.update(STREAM, { max_msgs: 2 }));
  await holds([3, 4], { after: second.position });
  const [gap] = await holds(['missed', 3, 4], { after: first.position });
  await holds([3, 4], { after: gap.position });
});

test('a purge is no gap, and a message of a stranger stops nothing', async () => {
  const { backlog, publish, read, holds, withClient } = await setUp();
  const publisher = publish();
  backlog.add(1);
  const [, first] = await holds(['started', 1]);
  await eventually(() => publisher.doneUpTo === 1);
  await withClient((manager) => manager.streams.purge(STREAM));
  await publisher.stop();
  backlog.add(1);
  publish();
  await holds([2], { after: first.position });

  const stranger = (text) => withClient((_, client) => client.jetstream().publish('weft.c1.cluster.x', text));
  await stranger('hello');
  backlog.add(1);
  await holds([2, 'stream-lost', 3]);
  await stranger(JSON.stringify({ version: 2, id: 'x' }));
  await expect(read()).rejects.toThrow('an event has format 2');
});

test('a cluster that is restored from a backup repeats indices, but no id, and says that there is a gap', async () => {
  const { backlog, publish, holds } = await setUp();
  const publisher = publish();
  backlog.add(1, 1);
  await holds(['started', 1, 2]);
  await publisher.stop();

  backlog.entries.pop();
  backlog.add(1);
  publish({ coordinator: await newCoordinator(), startAfter: 1 });
  const events = await holds(['started', 1, 2, 'started', 3]);
  expect(new Set(events.map(({ id }) => id)).size).toBe(5);
});

test('credentials are taken from the URL, and the first server that answers is used', async () => {
  const { nats, backlog, publish, read, holds } = await setUp('--user', 'weft', '--pass', 'p@ss/word');
  const urls = [`nats://${nats.host}:4223`, `nats://weft:p%40ss%2Fword@${nats.host}:4222`];
  publish({ urls });
  backlog.add(1);
  await holds(['started', 1], { urls });
  const failure = await read({ urls: [`nats://weft:wrong@${nats.host}:4222`] }).catch(String);
  expect(failure).toContain('Authorization Violation');
  expect(failure).not.toContain('wrong');
});
