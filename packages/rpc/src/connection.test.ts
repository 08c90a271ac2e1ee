import { once } from 'node:events';
import { connect as connectSocket } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { ignore, silentLogger } from '@weft/runtime';
import { payload } from '@weft/xdr';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { fc, range } from '../../../test/unit/fixtures.ts';
import { digest, fragmented, LAST, noise, words } from '../test/fixtures.ts';
import { affordablePayloadBytes, buffers } from './buffer-pool.ts';
import { connect, MAX_PAYLOAD_BYTES, MAX_RECORD_BYTES, NoReply, RpcListener, RpcRefusal } from './index.ts';

const PROGRAM = 0x2000_0001;
const [NULL, ECHO, WHO_AM_I, CRASH, HANG, CALL_BACK, READ] = range(0, 7);
const ACCEPTED = [0, 0, 0];
const SUCCESS = [...ACCEPTED, 0];
const BAD_CREDENTIAL = [1, 1, 1];

const until = (condition) => vi.waitUntil(condition, { timeout: 20_000, interval: 2 });

const request = (procedure, data = Buffer.alloc(0)) => ({
  program: PROGRAM,
  version: 2,
  procedure,
  encodeArgs: (writer) => writer.payload(data),
  decodeResult: (reader) => digest(payload().decode(reader)),
});

function testProgram(version, calls = []) {
  const procedures = {
    [ECHO]: ({ args, reply }) => reply.payload(payload().decode(args)),
    [WHO_AM_I]({ credential, reply }) {
      for (const id of credential ? [credential.uid, credential.gid, ...credential.groups] : []) reply.u32(id);
    },
    [CRASH]: () => Promise.reject(new Error('a bug')),
    [HANG]: () => new Promise(ignore),
    async [CALL_BACK]({ args, connection, reply }) {
      reply.payload(Buffer.from(await connection.call(request(ECHO, payload().decode(args)))));
    },
    [READ]: (call) => call.reply.payload(call.borrow(MAX_PAYLOAD_BYTES).fill(0)),
  };
  function serve(call) {
    calls.push({ procedure: call.procedure, connection: call.connection });
    if (call.procedure in procedures) return procedures[call.procedure](call);
    call.reply.payload(noise(5000));
    throw new RpcRefusal({ kind: 'procedureUnavailable' });
  }
  return { number: PROGRAM, version, serve, isRationed: true };
}

function callOf({ xid = 7, rpc = 2, program = PROGRAM, version = 2, procedure = NULL, credential = [0, 0] }, ...args) {
  return Buffer.concat([words(xid, 0, rpc, program, version, procedure, ...credential, 0, 0), ...args]);
}

const counted = (data) => Buffer.concat([words(data.length), data, Buffer.alloc(-data.length & 3)]);
const replyOf = (xid, body, ...rest) => fragmented(Buffer.concat([words(xid, 1, ...body), ...rest]));
const authSys = (...ids) => [1, 4 * (3 + ids.length), 0, 4, 0x686f_7374, ...ids];

describe.each(['127.0.0.1', '::1'])('on %s', (host) => {
  async function startServer() {
    const listener = await RpcListener.bind({ host, port: 0 }, '--port', silentLogger);
    onTestFinished(() => listener.close());
    const calls = [];
    const programs = [testProgram(2, calls), testProgram(4)];
    listener.serve(programs);
    const endpoint = { host, port: listener.port };

    async function rawClient() {
      const socket = connectSocket({ ...endpoint, noDelay: true }).on('error', ignore);
      onTestFinished(() => void socket.destroy());
      await once(socket, 'connect');
      let chunks = [];
      socket.on('data', (chunk) => chunks.push(chunk));
      async function read(length) {
        await until(() => socket.destroyed || chunks.reduce((sum, chunk) => sum + chunk.length, 0) >= length);
        const received = Buffer.concat(chunks);
        chunks = [];
        return received;
      }
      return { socket, read };
    }
    return { listener, programs, calls, endpoint, rawClient, client: await connect(endpoint) };
  }

  const expectServed = async (client) => expect(await client.call(request(ECHO, noise(9)))).toBe(digest(noise(9)));

  test('any fragments, sent in any pieces, get the same replies', async () => {
    const { socket, read } = await (await startServer()).rawClient();
    const size = fc.oneof(fc.nat(8), fc.nat(3000), fc.nat(150_000));
    const echo = fc.record({ data: size.map(noise), cuts: fc.array(size, { maxLength: 4 }) });
    const property = fc.asyncProperty(fc.array(echo, { minLength: 1 }), fc.array(size), async (echoes, pieces) => {
      let stream = Buffer.concat(
        echoes.map(({ data, cuts }, xid) => fragmented(callOf({ xid, procedure: ECHO }, counted(data)), cuts)),
      );
      for (const piece of [...pieces, stream.length]) {
        socket.write(stream.subarray(0, piece));
        stream = stream.subarray(piece);
        await nextTurn();
      }
      const replies = Buffer.concat(echoes.map(({ data }, xid) => replyOf(xid, SUCCESS, counted(data))));
      expect(digest(await read(replies.length))).toBe(digest(replies));
    });
    await fc.assert(property, { numRuns: 40 });
  });

  test.each([
    ['NULL', {}, SUCCESS],
    ['AUTH_NONE', { procedure: WHO_AM_I }, SUCCESS],
    ['AUTH_SYS', { procedure: WHO_AM_I, credential: authSys(10, 20, 2, 30, 40) }, [...SUCCESS, 10, 20, 30, 40]],
    ['another RPC version', { rpc: 3 }, [1, 0, 2, 2]],
    ['an unknown program', { program: 99 }, [...ACCEPTED, 1]],
    ['an unknown version', { version: 3 }, [...ACCEPTED, 2, 2, 4]],
    ['an unknown procedure', { procedure: 99 }, [...ACCEPTED, 3]],
    ['missing arguments', { procedure: ECHO }, [...ACCEPTED, 4]],
    ['RPCSEC_GSS', { credential: [6, 0] }, BAD_CREDENTIAL],
    ['an empty AUTH_SYS', { credential: [1, 0] }, BAD_CREDENTIAL],
    ['AUTH_SYS that is cut short', { credential: authSys(10, 20, 2, 30) }, BAD_CREDENTIAL],
    ['AUTH_SYS with 17 groups', { credential: authSys(10, 20, 17, ...range(0, 17)) }, BAD_CREDENTIAL],
  ])('%s gets its reply, twice, and leaves no identity behind', async (_, call, reply) => {
    const { socket, read } = await (await startServer()).rawClient();
    socket.write(Buffer.concat([call, call, { procedure: WHO_AM_I }].map((each) => fragmented(callOf(each)))));
    const expected = Buffer.concat([replyOf(7, reply), replyOf(7, reply), replyOf(7, SUCCESS)]);
    expect(await read(expected.length)).toEqual(expected);
  });

  test.each([
    ['the mark of a record one byte too large', words(LAST + MAX_RECORD_BYTES + 1)],
    ['the mark of a 2 GiB fragment', words(LAST - 1)],
    ['a mark that takes its record past the limit', Buffer.concat([words(8, 0, 0), words(MAX_RECORD_BYTES - 7)])],
    ['an empty record', words(LAST)],
    ['a message that is neither call nor reply', fragmented(words(7, 2))],
    ['HTTP', Buffer.from('GET / HTTP/1.1\r\n')],
    ['a bug in a procedure', fragmented(callOf({ procedure: CRASH }))],
  ])('%s closes that connection and no other', async (_, bytes) => {
    const { rawClient, client } = await startServer();
    const { socket, read } = await rawClient();
    socket.write(bytes);
    expect(await read(1)).toHaveLength(0);
    await expectServed(client);
  });

  test('a record of the largest size is served', async () => {
    const { socket, read } = await (await startServer()).rawClient();
    socket.write(fragmented(Buffer.concat([callOf({})], MAX_RECORD_BYTES), [5, 70_000]));
    expect(await read(28)).toEqual(replyOf(7, SUCCESS));
  });

  test('a client that reads no replies is no longer read, while another is served', async () => {
    const { rawClient, client, calls } = await startServer();
    const { socket } = await rawClient();
    const reads = () => calls.filter(({ procedure }) => procedure === READ);
    const call = fragmented(Buffer.concat([callOf({ procedure: READ })], 16 * 1024));
    socket.removeAllListeners('data').pause();
    socket.write(Buffer.concat(Array(200).fill(call)));

    await until(() => reads()[0]?.connection.socket.isPaused());
    for (const _ of range(0, 100)) await expectServed(client);
    expect(reads().length).toBeLessThan(100);
    expect(reads()[0].connection.socket.bytesRead).toBeLessThan(100 * call.length);

    socket.resume();
    await until(() => socket.bytesRead === 200 * (32 + MAX_PAYLOAD_BYTES));
    await until(() => reads()[0].connection.heldBytes === 0);
  });

  test('while memory is scarce, large records wait and small ones are served', async () => {
    const { endpoint, client, calls } = await startServer();
    const taken = range(0, 128).map(() => buffers.take(MAX_PAYLOAD_BYTES));
    const giveBack = () => taken.splice(0).map((buffer) => buffers.give(buffer));
    onTestFinished(giveBack);
    const writer = await connect(endpoint);
    await expectServed(writer);
    const large = writer.call(request(ECHO, noise(MAX_PAYLOAD_BYTES)));
    await until(() => calls[0].connection.socket.isPaused());
    await expectServed(client);
    expect([calls.length, affordablePayloadBytes()]).toEqual([2, 8192]);
    giveBack();
    expect([await large, affordablePayloadBytes()]).toEqual([digest(noise(MAX_PAYLOAD_BYTES)), MAX_PAYLOAD_BYTES]);
  });

  test('clients that read no replies are closed as soon as they make memory scarce', async () => {
    const { listener, programs, rawClient, calls } = await startServer();
    // Ten checks would outlast `until`.
    listener.serve(programs, { stallMs: 25_000 });
    for (const _ of range(0, 110)) {
      const { socket } = await rawClient();
      socket.removeAllListeners('data').pause();
      socket.write(Buffer.concat(Array(16).fill(fragmented(callOf({ procedure: READ })))));
    }
    await until(() => calls.some(({ connection }) => connection.isClosed) && !buffers.isScarce);
    expect(calls.some(({ connection }) => !connection.isClosed)).toBe(true);
  });

  test('concurrent calls each get their own reply', async () => {
    const { client } = await startServer();
    const payloads = range(0, 400).map((i) => noise(i % 20 === 0 ? MAX_PAYLOAD_BYTES - i : 37 * i));
    expect(await Promise.all(payloads.map((data) => client.call(request(ECHO, data))))).toEqual(payloads.map(digest));
  });

  test("the server knows its client's address, and calls back on the same connection", async () => {
    const { endpoint, calls } = await startServer();
    const client = await connect(endpoint, { programs: [testProgram(2)] });
    expect(await client.call(request(CALL_BACK, noise(9)))).toBe(digest(Buffer.from(digest(noise(9)))));
    expect(calls[0].connection.remote).toEqual({ host, port: client.socket.localPort });
  });

  test('a caller can tell a refusal from a time-out and a lost connection', async () => {
    const { client } = await startServer();
    const outcome = { kind: 'programMismatch', lowest: 2, highest: 4 };
    await expect(client.call({ ...request(ECHO), version: 9 })).rejects.toMatchObject({ outcome });
    await expect(client.call({ ...request(HANG), timeoutMs: 10 })).rejects.toThrow(NoReply);
    await expectServed(client);
    const lost = await Promise.allSettled([client.call(request(HANG)), client.call(request(CRASH))]);
    expect(lost.map(({ reason }) => reason)).toEqual([expect.any(NoReply), expect.any(NoReply)]);
    await expect(client.call(request(ECHO))).rejects.toThrow(NoReply);
  });

  test('a connection that leaves a record unfinished is closed, and one that is merely idle is not', async () => {
    const { listener, programs, endpoint } = await startServer();
    listener.serve(programs, { stallMs: 100 });
    const idle = await connect(endpoint);
    await expectServed(idle);
    const stalled = connectSocket(endpoint).resume();
    stalled.write(words(LAST + MAX_PAYLOAD_BYTES));
    await once(stalled, 'close');
    await expectServed(idle);
  });

  test('a suspended listener closes its connections, and holds new ones until it serves again', async () => {
    const { listener, programs, endpoint, client } = await startServer();
    await expectServed(client);
    listener.suspend();
    await until(() => client.isClosed);
    const held = await connect(endpoint);
    const answered = expectServed(held);
    await expect(held.call({ ...request(ECHO), timeoutMs: 30 })).rejects.toThrow(/no reply within/);
    listener.serve(programs);
    await answered;
  });
});
