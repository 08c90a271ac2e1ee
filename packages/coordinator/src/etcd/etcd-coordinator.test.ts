import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { type AddressInfo, connect as connectSocket, createServer, type Socket } from 'node:net';
import { ignore, SetupError, silentLogger } from '@weft/runtime';
import { Etcd3 } from 'etcd3';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { startEtcd, startEtcdCluster, type TestEtcd } from '../../../../test/support/etcd.ts';
import { eventually } from '../../../../test/support/eventually.ts';
import {
  appendAll,
  bytes,
  connect,
  forever,
  journalOf,
  lead,
  listings,
  newPrefix,
  numbered,
  textAt,
} from '../../test/fixtures.ts';
import { CoordinatorUnavailable, Deposed } from '../index.ts';

vi.setConfig({ testTimeout: 60_000, hookTimeout: 60_000 });

let etcd: TestEtcd;
let raw: Etcd3;
beforeAll(async () => {
  etcd = await startEtcd();
  raw = new Etcd3({ hosts: etcd.url, grpcOptions: { 'grpc.enable_http_proxy': 0 } });
});
afterAll(() => {
  raw?.close();
  return etcd?.stop();
});

/** An etcd that the test may harm. */
async function ownEtcd(): Promise<TestEtcd> {
  const own = await startEtcd();
  onTestFinished(() => own.stop());
  return own;
}

/** A way to the shared etcd, on which either direction can be made to lose all that is sent. */
async function unreliableLink() {
  const passes = { requests: true, replies: true };
  const sockets: Socket[] = [];
  const forward = (from: Socket, to: Socket, direction: keyof typeof passes): void => {
    sockets.push(from);
    from.on('data', (data) => passes[direction] && to.write(data));
    from.on('error', ignore).on('close', () => to.destroy());
  };
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connectSocket({ host: '127.0.0.1', port: Number(new URL(etcd.url).port), noDelay: true });
    forward(client, upstream, 'requests');
    forward(upstream, client, 'replies');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const reset = (): void => {
    for (const socket of sockets.splice(0)) socket.destroy();
  };
  onTestFinished(() => {
    server.close();
    reset();
  });
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, passes, reset };
}

describe('starting', () => {
  test('waits for etcd, with one warning', async () => {
    const own = await ownEtcd();
    await own.kill();
    const log = silentLogger.child({});
    const warn = vi.spyOn(log, 'warn');
    const starting = connect({ urls: [own.url], log });
    await eventually(() => warn.mock.calls.length > 0);
    await own.restart();
    expect(await (await starting).list('')).toEqual([]);
    expect(warn.mock.calls).toEqual([
      [`cannot use etcd at ${own.url} (ECONNREFUSED), waiting for it; start etcd, or give --etcd its client URLs`],
    ]);
  });

  test('gives up when its patience or its signal ends', async () => {
    const { url, passes } = await unreliableLink();
    passes.requests = false;
    await expect(connect({ urls: [url], patienceMs: 100 })).rejects.toThrow(
      new SetupError(`cannot use etcd at ${url} (no answer in time); start etcd, or give --etcd its client URLs`),
    );
    await expect(connect({ urls: [url], signal: AbortSignal.timeout(50) })).rejects.toThrow('timeout');
  });

  test.each([[[]], [['']], [['ftp://127.0.0.1']], [['http://127.0.0.1:99999']]])(
    'refuses the URLs %j',
    async (urls) => {
      await expect(connect({ urls })).rejects.toThrow(/give --etcd (one such as|the URL)/);
    },
  );

  test('ignores proxy variables', async () => {
    const proxy = await unreliableLink();
    proxy.passes.requests = false;
    onTestFinished(() => void vi.unstubAllEnvs());
    for (const name of ['grpc_proxy', 'https_proxy', 'http_proxy']) vi.stubEnv(name, proxy.url);
    for (const name of ['no_grpc_proxy', 'no_proxy']) vi.stubEnv(name, undefined);
    expect(await (await connect({ urls: [`${etcd.url}/`] })).list('')).toEqual([]);
  });

  test('refuses a newer format', async () => {
    const prefix = newPrefix();
    await raw.put(`${prefix}format`).value('2');
    await expect(connect({ urls: [etcd.url], prefix })).rejects.toThrow(/has format 2.*run a newer Weft/);
  });
});

test('a trim deletes entries, and then compacts their history', async () => {
  const prefix = newPrefix();
  const coordinator = await connect({ urls: [etcd.url], prefix, historyMs: 100 });
  const seen = listings(coordinator, 'map');
  const term = await lead(coordinator);
  await appendAll(term, numbered(1, 3));
  const { header } = await raw.kv.range({ key: bytes(prefix) });
  await term.trim(2);
  expect(await raw.namespace(prefix).getAll().strings()).toEqual({
    epoch: '0000000000000001',
    format: '0000000000000001',
    'journal/0000000000000003': 'entry 3',
    'keys/leader': 'me',
    last: '0000000000000003',
    office: '',
    trimmed: '0000000000000002',
  });
  await eventually(() =>
    expect(raw.kv.range({ key: bytes(prefix), revision: header.revision })).rejects.toThrow('compacted'),
  );
  await coordinator.swap('map', undefined, bytes('new'));
  await eventually(() => expect(seen.at(-1)).toEqual(['map=new']));
});

test('keys that were lost are not taken for a new cluster', async () => {
  const prefix = newPrefix();
  const coordinator = await connect({ urls: [etcd.url], prefix });
  const term = await lead(coordinator);
  await appendAll(term, numbered(1, 3));
  await raw.delete().key(`${prefix}journal/0000000000000002`);
  await expect(journalOf(coordinator, 0)).rejects.toThrow('has lost an entry');
  await raw.delete().prefix(prefix);
  await term.ended;
  await expect(coordinator.journalBounds()).rejects.toThrow(SetupError);
  await expect(lead(coordinator)).rejects.toThrow(SetupError);
});

describe('outages', () => {
  test('an append whose reply was lost can be repeated', async () => {
    const link = await unreliableLink();
    const prefix = newPrefix();
    const term = await lead(await connect({ urls: [link.url], prefix }));
    const witness = await connect({ urls: [etcd.url], prefix });
    link.passes.replies = false;
    const failure = expect(term.append(1, bytes('entry 1'))).rejects.toThrow(CoordinatorUnavailable);
    await eventually(async () => (await witness.journalBounds()).last === 1);
    link.passes.replies = true;
    link.reset();
    await failure;
    await eventually(() => term.append(1, bytes('entry 1')));
    expect(await journalOf(witness, 0)).toEqual(numbered(1, 1));
  });

  test('a leader that is cut off stops holding its term before a rival wins, and all else recovers', async () => {
    const link = await unreliableLink();
    const prefix = newPrefix();
    const [cutOff, rival] = [await connect({ urls: [link.url], prefix }), await connect({ urls: [etcd.url], prefix })];
    const seen = listings(cutOff, 'leader');
    cutOff.announce('mds/a', bytes('here'), forever());
    await eventually(async () => expect(await textAt(rival, 'mds/a')).toBe('here'));
    const term = await lead(cutOff, 'old');
    const hasEnded = vi.fn();
    void term.ended.then(hasEnded);

    link.passes.requests = false;
    const next = await lead(rival, 'new');
    expect([term.isHeld(), hasEnded.mock.calls.length, next.epoch]).toEqual([false, 0, 2]);
    await eventually(async () => expect(await rival.get('mds/a')).toBeUndefined());

    link.passes.requests = true;
    link.reset();
    await term.ended;
    await expect(term.append(1, bytes('late'))).rejects.toThrow(Deposed);
    await eventually(async () => expect(await textAt(rival, 'mds/a')).toBe('here'));
    await eventually(() => expect(seen.at(-1)).toEqual(['leader=new']));
  });

  test('a term and a watch outlast an etcd that is down for longer than the lease', async () => {
    const own = await ownEtcd();
    const coordinator = await connect({ urls: [own.url] });
    const seen = listings(coordinator, 'map');
    const term = await lead(coordinator);
    await appendAll(term, numbered(1, 1));

    await own.kill();
    await expect(term.append(2, bytes('entry 2'))).rejects.toThrow(CoordinatorUnavailable);
    await eventually(() => !term.isHeld());
    await own.restart();
    await eventually(() => term.isHeld());

    await appendAll(term, numbered(2, 2));
    expect(await journalOf(coordinator, 0)).toEqual(numbered(1, 2));
    await coordinator.swap('map', undefined, bytes('new'));
    await eventually(() => expect(seen.at(-1)).toEqual(['map=new']));
  });

  test('an etcd that hangs fails calls, and holds up neither a campaign that ends nor a close', async () => {
    const own = await ownEtcd();
    const [leader, leaver] = [await connect({ urls: [own.url] }), await connect({ urls: [own.url] })];
    const term = await lead(leader);
    await lead(leaver);
    const hasEnded = vi.fn();
    void term.ended.then(hasEnded);

    process.kill(own.pid, 'SIGSTOP');
    await eventually(() => expect(readFileSync(`/proc/${own.pid}/stat`, 'utf8')).toContain(') T '));
    const order: string[] = [];
    await Promise.all([
      expect(leader.get('map').finally(() => order.push('get'))).rejects.toThrow(CoordinatorUnavailable),
      leaver.close().then(() => order.push('close')),
      leader.campaign(bytes(''), AbortSignal.timeout(10)).catch(() => order.push('campaign')),
    ]);
    expect(order).toEqual(['campaign', 'close', 'get']);
    expect([term.isHeld(), hasEnded.mock.calls.length]).toEqual([false, 0]);

    // etcd's clock ran on, so it finds the lease expired. Nobody else has led, and the term goes on.
    process.kill(own.pid, 'SIGCONT');
    await eventually(() => term.isHeld());
    await eventually(() => term.append(1, bytes('entry 1')));
    expect([await textAt(leader, 'leader'), hasEnded.mock.calls.length]).toEqual(['me', 0]);
    await term.resign();
    expect((await lead(leader)).epoch).toBe(2);
  });

  test('a term whose lease ran out is over if a rival has led, even one that has left again', async () => {
    const link = await unreliableLink();
    const prefix = newPrefix();
    const [cutOff, rival] = [await connect({ urls: [link.url], prefix }), await connect({ urls: [etcd.url], prefix })];
    const term = await lead(cutOff, 'old');
    link.passes.requests = false;
    await (await lead(rival, 'new')).resign();
    link.passes.requests = true;
    link.reset();
    await term.ended;
    await expect(term.append(1, bytes('late'))).rejects.toThrow(Deposed);
    expect(await rival.get('leader')).toBeUndefined();
  });

  test('a member that is down, or one that hangs, is passed over', async () => {
    const members = await startEtcdCluster(3);
    onTestFinished(async () => void (await Promise.all(members.map((member) => member.stop()))));
    const [first, second] = members as [TestEtcd, TestEtcd];
    await first.kill();
    const coordinator = await connect({ urls: members.map(({ url }) => url) });
    const seen = listings(coordinator, 'map');
    const term = await lead(coordinator);
    await appendAll(term, numbered(1, 2));
    await first.restart();

    process.kill(second.pid, 'SIGSTOP');
    await eventually(() => term.append(3, bytes('entry 3')));
    expect(await coordinator.swap('map', undefined, bytes('new'))).toBe(true);
    await eventually(() => expect(seen.at(-1)).toEqual(['map=new']));
    await eventually(() => term.isHeld());
    expect(await journalOf(coordinator, 0)).toEqual(numbered(1, 3));
  });
});
