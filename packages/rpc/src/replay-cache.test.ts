import { deferred } from '@weft/runtime';
import { Writer } from '@weft/xdr';
import { expect, test } from 'vitest';
import { ReplayCache } from './replay-cache.ts';

/** Resolves to the reply, which is the number of the run that made it. */
function newServer() {
  const cache = new ReplayCache();
  const channels = new Map();
  let runs = 0;
  async function send({ port = 1, xid = 1, checksum = 0, mustKeep = true } = {}) {
    const connection = channels.get(port) ?? { remote: { host: '192.0.2.1', port }, isClosed: false };
    channels.set(port, connection);
    const call = {
      connection,
      xid,
      procedure: 1,
      args: { remaining: 4 },
      checksum: () => checksum,
      reply: new Writer(),
    };
    await cache.serve(call, () => {
      call.reply.u32(++runs);
      return mustKeep;
    });
    return call.reply.wordAt(0);
  }
  return { send, channels };
}

test('only the same call is a repeat, and on another connection only once the first has closed', async () => {
  const { send, channels } = newServer();
  expect([await send(), await send(), await send({ xid: 2 }), await send({ checksum: 1 })]).toEqual([1, 1, 2, 3]);
  expect(await send({ xid: 2, port: 2 })).toBe(4);
  channels.get(1).isClosed = true;
  expect(await send({ port: 2 })).toBe(1);
});

test('a repeat waits for the call that is running', async () => {
  const [{ send }, end] = [newServer(), deferred()];
  const replies = Promise.all([send({ mustKeep: end.promise }), send()]);
  end.resolve(true);
  expect(await replies).toEqual([1, 1]);
});

test('a repeat that runs in place of a call which came to nothing is kept', async () => {
  const [{ send }, end] = [newServer(), deferred()];
  const replies = Promise.all([send({ mustKeep: end.promise }), send()]);
  end.resolve(false);
  expect([...(await replies), await send()]).toEqual([1, 2, 2]);
});
