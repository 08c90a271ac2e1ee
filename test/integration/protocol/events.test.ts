/** Events, from a client's request to `weft events`. The feed's outages are in the kernel suite. */
import { packAttributes } from '@weft/nfs';
import { op } from '@weft/nfs-client';
import { connect } from 'nats';
import { beforeAll, describe, expect, test } from 'vitest';
import { scopeToBlock } from '../../support/block-scope.ts';
import { WEFT } from '../../support/cluster.ts';
import { EventReader, storedEvents, summary } from '../../support/events.ts';
import { eventually } from '../../support/eventually.ts';
import { TestNats } from '../../support/nats.ts';
import { run } from '../../support/process.ts';
import { Scope } from '../../support/scope.ts';
import { freeze, startReplicated } from '../../support/standbys.ts';
import { range } from '../../unit/fixtures.ts';
import { createWithLayout, mount, startCluster } from './clients.ts';
import { expectOneLine } from './start-failures.ts';

const makeDirectory = (client, name) =>
  client.mds.call(op.PUTROOTFH(), op.CREATE({ object: { kind: 'directory' }, name, attributes: packAttributes({}) }));

describe('separate services', () => {
  let nats;
  let started;
  let cluster;
  let client;
  let reader;
  scopeToBlock();
  beforeAll(async () => {
    nats = await TestNats.start();
    const controlFlags = ['--nats', nats.url, '--replicas', 2, '--slots', 4];
    started = await startReplicated({ flags: ['--any-port', '--squash', 'none'], controlFlags });
    cluster = started.cluster;
    await eventually(() => cluster.logs('mds').includes('publishing events'));
    client = await mount(cluster);
    reader = await EventReader.start(nats);
  });

  test('a change is versioned JSON with its path and the state of the file, and a mere reader makes none', async () => {
    const file = await createWithLayout(client, 'a');
    await file.write(0n, Buffer.alloc(1000));
    await file.close();
    await (await client.openFile('a')).close();
    await client.mds.call(op.PUTFH(file), op.SAVEFH(), op.PUTROOTFH(), op.LINK({ name: 'b' }));
    await client.remove('a');
    const [created, closed, linked, removed] = await reader.expectNext(
      ...['created /a', 'closed-after-write /a', 'linked /b', 'removed /a'],
    );
    expect(closed).toEqual({
      ...{ version: 1, id: expect.any(String), previous: created.id, clusterId: (await cluster.status()).clusterId },
      ...{ time: expect.stringMatching(/^\d{4}-.*Z$/), type: 'closed-after-write', path: '/a' },
      ...{ fileId: Number((await client.attributes(file.filehandle, 'fileId')).fileId), fileType: 'file' },
      ...{ size: 1000, mode: 0o666, uid: 0, gid: 0, links: 1, position: `3:${closed.id}` },
    });
    expect([linked.links, removed.links]).toEqual([2, 1]);

    expect(await storedEvents(cluster, '--after', closed.position)).toEqual([linked, removed]);
    expect((await storedEvents(cluster, 'b')).map(summary)).toEqual(['gap started', 'linked /b']);
    expect((await cluster.weft('events', '--until-end', '/b')).stdout).toMatch(
      /Z {2}gap +started\n.*Z {2}linked +\/b\n$/,
    );
  });

  test('no name reaches a subject or a header, and one that is not UTF-8 survives', async () => {
    const name = 'x.*.> \r\nPUB x 0\r\n\xff';
    const listener = await connect({ servers: nats.url });
    Scope.current.defer(() => listener.close());
    const files = listener.subscribe('weft.*.files.>', { max: 1 });
    await listener.flush();
    await makeDirectory(client, name);
    const [event] = await reader.expectNext(`created /${name.slice(0, -1)}\ufffd`);
    expect(Buffer.from(event.pathBase64, 'base64').toString('latin1')).toBe(`/${name}`);
    const { value: message } = await files[Symbol.asyncIterator]().next();
    expect(message.subject).toBe(`weft.${event.clusterId}.files.created`);
    expect(String(message.headers)).not.toContain('PUB');
  });

  test('NFS does not wait for a NATS that hangs, and the events follow in order', async () => {
    const names = range(0, 300).map((number) => `many-${number}`);
    await freeze(nats.pid);
    await Promise.all(names.map((name) => makeDirectory(client, name)));
    process.kill(nats.pid, 'SIGCONT');
    await reader.expectNext(...names.map((name) => `created /${name}`));
  });

  test('the command ends quietly when its reader has gone, and says so when its output fails', async () => {
    const events = (redirection) =>
      run([
        'bash',
        '-c',
        `set -o pipefail; "$@" ${redirection}`,
        '-',
        ...WEFT,
        'events',
        '--nats',
        nats.url,
        '--until-end',
      ]);
    expect(await events('| true')).toEqual({ code: 0, stdout: '', stderr: '' });
    expectOneLine(await events('> /dev/full'), /cannot print the events.*no space left/i);
  });

  test('a change that the server made in memory, and that never became durable, has no event', async () => {
    const [etcd] = started.etcd;
    await etcd.kill();
    const making = makeDirectory(client, 'lost').catch(() => 'unanswered');
    await eventually(() => cluster.logs('mds').includes('changes are waiting'));
    await cluster.kill('mds');
    expect(await making).toBe('unanswered');
    await etcd.restart();
    await cluster.start();
    await makeDirectory(await mount(cluster), 'made');
    await reader.expectNext('created /made');
  });

  test('cluster events tell of servers that join, fail and return, and of elections', async () => {
    const news = await EventReader.start(nats, '--stream', 'cluster', '--from-start');
    const tells = (...events) =>
      eventually(() =>
        expect(news.all).toEqual(expect.arrayContaining(events.map((each) => expect.objectContaining(each)))),
      );
    await tells(
      { type: 'server-joined', server: 'ds-2', host: cluster.host, port: 2051 },
      { type: 'mds-elected', host: cluster.host, port: 2049 },
      { type: 'health-changed', health: 'ok' },
    );
    await eventually(() => news.all.findLast(({ health }) => health).health === 'ok');
    await cluster.kill('ds-2');
    await tells(
      { type: 'server-down', server: 'ds-2' },
      { type: 'server-promoted', server: 'ds-1', slots: 2 },
      { type: 'health-changed', health: 'degraded', reason: expect.stringContaining('ds-2') },
    );
    // What happens while NATS is away is told afterwards, and by another run of control.
    await nats.kill();
    await cluster.start();
    await cluster.kill('control');
    await nats.resume();
    cluster.spawn('control');
    await tells({ type: 'server-back', server: 'ds-2' });
    expect(
      news.all.filter(({ type }) => /^(gap|server-(joined|down|back))$/.test(type)).map(({ type }) => type),
    ).toEqual(['gap', 'server-joined', 'server-joined', 'server-down', 'server-back']);
  });
});

test('`up` keeps a backlog across a crash, and a time without --nats or a NATS that lost all is a gap', async () => {
  const nats = await TestNats.start();
  const cluster = await startCluster({ dataServers: 1 });
  const restart = async (...flags) => {
    await cluster.kill();
    cluster.spawn('up', flags);
    await cluster.start();
  };
  const change = async (name) => makeDirectory(await mount(cluster), name);
  expectOneLine(await cluster.weft('events'), /publishes no events; .* with --nats/);
  expectOneLine(await cluster.weft('events', '--nats', nats.url), /no cluster has published events to this NATS/);
  await change('untold');

  await restart('--nats', nats.url);
  await eventually(() => cluster.logs().includes('"stream":"files","msg":"publishing events"'));
  const reader = await EventReader.start(nats, '--from-start');
  await nats.kill();
  expectOneLine(await cluster.weft('events'), /cannot read events from NATS at .*ECONNREFUSED/);
  await change('kept');
  await restart('--nats', nats.url);
  await nats.resume();
  await reader.expectNext('gap started', 'created /kept');

  await restart();
  await eventually(() => cluster.logs().includes('file events are turned off'));
  await change('untold too');
  await restart('--nats', nats.url);
  await reader.expectNext('gap started');
  await nats.restartEmpty();
  await reader.expectNext('gap stream-lost');
  await change('last');
  await reader.expectNext('created /last');
});
