import { ANONYMOUS_STATEID, packAttributes, SHARE } from '@weft/nfs';
import { op, Session } from '@weft/nfs-client';
import { RpcRefusal } from '@weft/rpc';
import { beforeAll, describe, expect, test } from 'vitest';
import { scopeToBlock } from '../../support/block-scope.ts';
import { startUp } from '../../support/cluster.ts';
import { eventually } from '../../support/eventually.ts';
import { freeze } from '../../support/standbys.ts';
import {
  atDataServers,
  contentOf,
  createWithLayout,
  keepAlive,
  lock,
  mount,
  patiently,
  readWith,
  sessionOptions,
  startCluster,
  statusOf,
  UNIT,
  uniqueName,
  unlock,
  writeWith,
} from './clients.ts';

const both = (status) => [status, status];

/** A file that both data servers hold a read and a write grant for. */
async function granted(cluster, options) {
  const client = await mount(cluster, options);
  const file = await createWithLayout(client);
  const target = { layout: file.layout, filehandle: file.filehandle };
  const write = (stateid = file.stateid, user = undefined) => atDataServers(client, target, writeWith(stateid), user);
  const read = (stateid = file.stateid) => atDataServers(client, target, readWith(stateid));
  expect([await write(), await read()]).toEqual([both('OK'), both('OK')]);
  return { client, file, write, read };
}

describe('a data server', () => {
  let cluster;
  scopeToBlock();
  beforeAll(async () => {
    cluster = await startCluster();
  });

  test('refuses special, layout, made-up and sequenced stateids', async () => {
    const { client, file, write } = await granted(cluster);
    for (const stateid of [ANONYMOUS_STATEID, file.layout.stateid, { other: 'twelve bytes' }]) {
      expect(await write(stateid)).toEqual(both('BAD_STATEID'));
    }
    const sequenced = (offset) => op.READ({ stateid: file.stateid, offset, count: 1 });
    expect(await atDataServers(client, file, sequenced)).toEqual(both('BAD_STATEID'));
  });

  test("refuses another file's stateid, and another client's", async () => {
    const { client, file, write } = await granted(cluster);
    expect(await write((await createWithLayout(client)).stateid)).toEqual(both('BAD_STATEID'));
    expect(await atDataServers(await mount(cluster), file, writeWith(file.stateid))).toEqual(both('BAD_STATEID'));
  });

  test('needs the mode of the open and of the layout', async () => {
    const { file } = await granted(cluster);
    const other = await mount(cluster);
    const reader = await other.openFile(file.name, { access: 'read', owner: 'reader' });
    const writer = await other.openFile(file.name, { access: 'write', owner: 'writer' });
    const attempt = (step) => atDataServers(other, file, step);
    expect(await attempt(readWith(reader.stateid))).toEqual(both('PNFS_NO_LAYOUT'));
    await reader.getLayout('read');
    expect(await attempt(readWith(reader.stateid))).toEqual(both('OK'));
    expect(await attempt(writeWith(reader.stateid))).toEqual(both('OPENMODE'));
    expect(await attempt(readWith(writer.stateid))).toEqual(both('OPENMODE'));
    expect(await attempt(writeWith(writer.stateid))).toEqual(both('PNFS_NO_LAYOUT'));
    await writer.getLayout('readWrite');
    expect(await attempt(writeWith(writer.stateid))).toEqual(both('OK'));
  });

  test("refuses another server's stripe unit, and what only a metadata server does", async () => {
    const { client, file } = await granted(cluster);
    const nextUnit = (offset) => writeWith(file.stateid)(offset + BigInt(UNIT));
    expect(await atDataServers(client, file, nextUnit)).toEqual(both('PNFS_IO_HOLE'));
    expect(await atDataServers(client, file, () => op.GETATTR({ mask: [] }))).toEqual(both('NOTSUPP'));
  });

  test('is fenced by CLOSE, for the open and its locks', async () => {
    const { client, file, write, read } = await granted(cluster);
    const locked = await lock(client, file);
    expect(await write(locked)).toEqual(both('OK'));
    await file.close();
    expect([await write(), await read(), await write(locked)].flat()).toEqual(Array(6).fill('BAD_STATEID'));
  });

  test('is fenced by FREE_STATEID', async () => {
    const { client, file, write } = await granted(cluster);
    const locked = await lock(client, file);
    expect(await write(locked)).toEqual(both('OK'));
    const [, stateid] = await unlock(client, file, locked);
    await client.mds.call(op.FREE_STATEID({ stateid }));
    expect([await write(locked), await write()]).toEqual([both('BAD_STATEID'), both('OK')]);
  });

  test('is fenced by a downgrade, and honours an upgrade', async () => {
    const { client, file, write, read } = await granted(cluster);
    const { stateid } = await client.openFile(file.name, { access: 'read' });
    await client.mds.call(op.PUTFH(file), op.OPEN_DOWNGRADE({ stateid, seqid: 0, access: SHARE.read, deny: 0 }));
    expect([await write(), await read()]).toEqual([both('OPENMODE'), both('OK')]);
    await client.openFile(file.name, { access: 'write' });
    expect(await write()).toEqual(both('OK'));
  });

  test('is fenced by LAYOUTRETURN', async () => {
    const { file, write } = await granted(cluster);
    await file.returnLayout();
    expect(await write()).toEqual(both('PNFS_NO_LAYOUT'));
  });

  test('follows a chmod for users other than the opener', async () => {
    const { client, file, write } = await granted(cluster);
    const stranger = { uid: 1000, gid: 1000, groups: [] };
    expect(await write(file.stateid, stranger)).toEqual(both('OK'));
    await client.mds.call(
      op.PUTFH(file),
      op.SETATTR({ stateid: ANONYMOUS_STATEID, attributes: packAttributes({ mode: 0 }) }),
    );
    expect([await write(file.stateid, stranger), await write()]).toEqual([both('ACCESS'), both('OK')]);
  });

  test('has every write that it acknowledged in the size that follows a racing CLOSE', async () => {
    for (let round = 0; round < 20; round++) {
      const { client, file } = await granted(cluster);
      const session = await client.dataServer(file.layout.locate(BigInt(UNIT)).server);
      let end = UNIT + 1;
      const writing = (async () => {
        while ((await statusOf(session.call(op.PUTFH(file), writeWith(file.stateid)(BigInt(end))))) === 'OK') end++;
      })();
      await client.mds.call(op.PUTFH(file), op.CLOSE({ seqid: 0, stateid: file.stateid }));
      const { size } = await client.attributes(file.filehandle, 'size');
      await writing;
      expect([size, (await contentOf(client, file.name)).length]).toEqual([BigInt(end), end]);
    }
  });
});

describe('with a short lease', () => {
  let cluster;
  scopeToBlock();
  beforeAll(async () => {
    cluster = await startCluster({ flags: ['--lease', 3] });
  });

  test("a silent client's rights end everywhere before its lock goes to another", async () => {
    const { client, file, write } = await granted(cluster);
    await lock(client, file);
    const rival = keepAlive(await mount(cluster));
    const contested = await rival.openFile(file.name);
    expect(await statusOf(lock(rival, contested))).toBe('DENIED');
    // Writing keeps the sessions at the data servers alive, but not the lease at the metadata server.
    await eventually(async () => (await write()) && (await statusOf(lock(rival, contested))) === 'OK');
    expect(await write()).toEqual(both('BAD_STATEID'));
    expect(await statusOf(client.mds.call())).toBe('BADSESSION');
  });

  test.each([
    ['has no backchannel', undefined, null],
    ['says OK and does nothing', { CB_LAYOUTRECALL() {} }, 'OK'],
    ['never answers', { CB_LAYOUTRECALL: () => new Promise(() => {}) }, null],
  ])('a recall fences a client that %s', async (_, callbacks, answer) => {
    const owner = uniqueName();
    const { client, file, write } = await granted(cluster, { owner, callbacks });
    keepAlive(client);
    const alive = setInterval(write, 500);
    const recalled = await cluster.json('recall', file.name).finally(() => clearInterval(alive));
    expect(recalled.layouts).toEqual([{ client: owner, answer, outcome: 'revoked' }]);
    expect(await write()).toEqual(both('PNFS_NO_LAYOUT'));
    await file.getLayout('readWrite');
    expect(await write()).toEqual(both('OK'));
  });
});

test('a data server that was paused during a CLOSE does not honour the stateid when it wakes', async () => {
  const cluster = await startCluster();
  const { client, file, write } = await granted(cluster);
  const pid = await cluster.pid('ds-1');
  process.kill(pid, 'SIGSTOP');
  await client.mds.call(op.PUTFH(file), op.CLOSE({ seqid: 0, stateid: file.stateid }));
  const late = write();
  process.kill(pid, 'SIGCONT');
  for (const status of await late) expect(status).toBeOneOf(['BAD_STATEID', 'PNFS_NO_LAYOUT']);
});

test('a read to the end of a file that has no writer leaves nothing to revoke, and no right', async () => {
  const cluster = await startCluster({ dataServers: 1 });
  const client = await mount(cluster);
  const written = await createWithLayout(client);
  await written.write(0n, Buffer.from('small'));
  await written.close();
  const file = await client.openFile(written.name, { access: 'read' });
  const session = await client.dataServer((await file.getLayout('read')).stripes[0]);
  expect(String(await file.read(0n, 4096))).toBe('small');

  const pid = await cluster.pid('ds-1');
  await freeze(pid);
  await file.close();
  expect(cluster.logs()).not.toContain('lost a data server');
  process.kill(pid, 'SIGCONT');
  expect(await statusOf(session.call(op.PUTFH(file), readWith(file.stateid)(0n)))).toBe('BAD_STATEID');
});

test('readers of a small file that is being replaced see one whole version or none', async () => {
  const cluster = await startCluster();
  const writer = await mount(cluster);
  const name = uniqueName();
  await (await writer.openFile(name, { create: { mode: 0o666 } })).close();
  const reader = await (await mount(cluster)).openFile(name, { access: 'read' });
  await reader.getLayout('read');
  const versionOf = (number) => Buffer.alloc(100 * number, number);
  let isOver = false;
  const seen = new Set();
  const reading = Array.from({ length: 4 }, async () => {
    while (!isOver) {
      const data = await reader.read(0n, UNIT);
      seen.add(data.equals(versionOf(data.length / 100)) ? 'whole' : `${data.length} bytes of ${[...new Set(data)]}`);
    }
  });
  for (let version = 1; version <= 100; version++) {
    const file = await createWithLayout(writer, name, { create: { size: 0n } });
    await file.write(0n, versionOf(version), 'fileSync');
    await file.close();
  }
  isOver = true;
  await Promise.all(reading);
  expect([...seen]).toEqual(['whole']);
});

test("a new file's first write finds its grant waiting", async () => {
  const cluster = await startCluster({ dataServers: 1 });
  const client = await mount(cluster);
  const file = await createWithLayout(client);
  const session = await client.dataServer(file.layout.stripes[0]);
  // This is answered on the stream that the grant took.
  await client.attributes(file.filehandle, 'size');
  await freeze(await cluster.pid('up'));
  expect(await statusOf(session.call(op.PUTFH(file), writeWith(file.stateid)(0n)))).toBe('OK');
});

test('a data server without a metadata server holds a request, then turns it away', async () => {
  const cluster = await startCluster();
  const { write } = await granted(cluster);
  process.kill(await cluster.pid('up'), 'SIGSTOP');
  await eventually(async () => expect(await write()).toEqual(both('PNFS_NO_LAYOUT')));
});

test('the export rules bind data servers', async () => {
  const cluster = await startUp({ dataServers: 1, flags: ['--allow', '127.0.0.1'] });
  const allowed = { reservedPort: true, localAddress: '127.0.0.1' };
  const refusal = (server, options) =>
    Session.open(server, sessionOptions({ ...allowed, ...options })).catch(
      (error) => error instanceof RpcRefusal && error.outcome.why,
    );
  const client = await mount(cluster, allowed);
  const file = await createWithLayout(client);
  for (const server of [cluster, file.layout.stripes[0]]) {
    expect(await refusal(server, { localAddress: '127.0.0.2' })).toBe('badCredential');
    expect(await refusal(server, { reservedPort: false })).toBe('tooWeak');
  }

  const user = { uid: 1000, gid: 1000, groups: [] };
  const owner = await mount(cluster, { ...allowed, credential: user });
  const secret = await createWithLayout(owner, uniqueName(), { create: { mode: 0o600 } });
  expect(await atDataServers(owner, secret, readWith(secret.stateid), user)).toEqual(both('OK'));
  expect(await atDataServers(owner, secret, readWith(secret.stateid))).toEqual(both('ACCESS'));
});

test('a write that is passing through the metadata server cannot land after its CLOSE', async () => {
  const cluster = await startCluster({ dataServers: 1 });
  const client = await mount(cluster);
  const name = uniqueName();
  const file = await client.openFile(name, { create: {} });
  const pid = await cluster.pid('ds-1');
  process.kill(pid, 'SIGSTOP');
  const write = statusOf(client.mds.call(op.PUTFH(file), writeWith(file.stateid)(0n)));
  await client.mds.call(op.PUTFH(file), op.CLOSE({ seqid: 0, stateid: file.stateid }));
  process.kill(pid, 'SIGCONT');
  expect(await write).toBe('DELAY');
  expect(await patiently(() => contentOf(client, name))).toHaveLength(0);
});

test('a CLOSE that waits for a data server does not take a lock that its owner is given later', async () => {
  const cluster = await startCluster();
  const { client, file } = await granted(cluster);
  await lock(client, file);
  const pid = await cluster.pid('ds-1');
  process.kill(pid, 'SIGSTOP');
  const closing = client.mds.call(op.PUTFH(file), op.CLOSE({ seqid: 0, stateid: file.stateid }));
  const reopened = await client.openFile(file.name);
  await patiently(() => lock(client, reopened));
  await closing;
  process.kill(pid, 'SIGCONT');
  const rival = await mount(cluster);
  expect(await statusOf(lock(rival, await rival.openFile(file.name)))).toBe('DENIED');
});

test('a lease does not run out while the server keeps a request waiting', async () => {
  const cluster = await startCluster({ dataServers: 1, flags: ['--lease', 1] });
  const pid = await cluster.pid('ds-1');
  const client = await mount(cluster);
  const file = await client.openFile(uniqueName(), { create: {} });
  process.kill(pid, 'SIGSTOP');
  expect(await statusOf(file.read(0n, 1))).toBe('DELAY');
  expect(await statusOf(file.close())).toBe('OK');
});
