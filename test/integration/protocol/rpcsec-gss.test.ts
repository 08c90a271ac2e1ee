/** RPCSEC_GSS by itself: a server in this process, with a real KDC. */
import { randomBytes } from 'node:crypto';
import { copyFile, rename, writeFile } from 'node:fs/promises';
import { userInfo } from 'node:os';
import {
  type Call,
  type Connection,
  connect,
  destroyContext,
  encodeCall,
  GssAcceptor,
  GssEnvelope,
  type GssFlavor,
  GssSigner,
  gssAuthenticator,
  gssCreation,
  Identities,
  MAX_PAYLOAD_BYTES,
  NoReply,
  RpcListener,
  RpcRefusal,
  SEQUENCE_LIMIT,
  SecurityContext,
  type Sender,
} from '@weft/rpc';
import { limits, silentLogger } from '@weft/runtime';
import { decode, payload, text } from '@weft/xdr';
import { beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { loopbackAddress } from '../../support/addresses.ts';
import { eventually } from '../../support/eventually.ts';
import { Kdc, REALM, SERVICE } from '../../support/kdc.ts';
import { Scope } from '../../support/scope.ts';

const PROGRAM = { program: 0x2000_0002, version: 1 };
const [ECHO, WHO_AM_I, SLOW, UNKNOWN] = [1, 2, 3, 4];
const FLAVORS = ['krb5', 'krb5i', 'krb5p'] as const;

let kdc: Kdc;

beforeAll(async () => {
  kdc = await Kdc.start();
});

async function startServer({ keytab = kdc.keytab, idMap = kdc.idMap as string | null } = {}) {
  const stop = new AbortController();
  const host = await loopbackAddress();
  const listener = await RpcListener.bind({ host, port: 0 }, '--port', silentLogger);
  Scope.current.defer(() => [stop.abort(), listener.close()]);
  const identities = await Identities.follow(idMap ?? undefined, { log: silentLogger, signal: stop.signal });
  const calls: Call[] = [];
  const slow: (() => void)[] = [];
  function serve(call: Call): Promise<void> | void {
    const { args, reply, procedure, flavor, principal, credential } = call;
    calls.push(call);
    if (procedure === UNKNOWN) throw new RpcRefusal({ kind: 'procedureUnavailable' });
    if (procedure === WHO_AM_I) return text().encode(reply, JSON.stringify({ flavor, principal, ...credential }));
    const data = payload().decode(args);
    if (procedure === ECHO) return reply.payload(data);
    return new Promise<void>((resolve) => slow.push(resolve)).then(() => reply.payload(data));
  }
  const gss = await GssAcceptor.open(keytab, identities, silentLogger);
  listener.serve([{ number: PROGRAM.program, version: 1, gss, serve }]);
  const connectFrom = (localAddress?: string) => connect({ host, port: listener.port }, { localAddress });
  return { connection: await connectFrom(), connectFrom, calls, slow, identities };
}

const signIn = (connection: Connection, principal = 'alice', flavor: GssFlavor = 'krb5i', service = SERVICE) =>
  kdc.as(principal, flavor).initiator.establish(connection, { ...PROGRAM, service, flavor });

const request = (credential: Sender, procedure = ECHO, data: Buffer = Buffer.from('hello')) => ({
  ...{ ...PROGRAM, procedure, credential },
  encodeArgs: (writer) => writer.payload(data),
  decodeResult: (reader) => Buffer.from(payload().decode(reader)),
});

const echo = async (connection: Connection, credential: Sender) => String(await connection.call(request(credential)));

const whoIs = async (connection: Connection, credential: Sender) =>
  JSON.parse(String(await connection.call(request(credential, WHO_AM_I))));

/** A signer that will go to any number. */
const numbered = ({ context, handle }: GssSigner, sequence: number, service = 2) => ({
  stamp: () => ({
    credential: gssAuthenticator({ step: 'data', sequence, service, handle }),
    envelope: new GssEnvelope(context, 'krb5i', sequence),
  }),
});

/** Sends one record, changed by `damage` after it was sealed. */
async function sendDamaged(connection: Connection, signer: GssSigner, damage: (record: Buffer) => void) {
  const stamp = signer.stamp();
  const { envelope } = stamp;
  const seal = envelope.seal.bind(envelope);
  envelope.seal = (writer, allocate) => {
    seal(writer, allocate);
    damage(writer.toBuffer());
  };
  return echo(connection, { stamp: () => stamp });
}

function create(connection: Connection, step: 'begin' | 'continue', token: Buffer, handle = '') {
  const credential = gssAuthenticator({ step, sequence: 0, service: 0, handle });
  const decodeResult = (reader) => decode(gssCreation, Buffer.from(reader.view(reader.remaining)));
  return connection.call({ ...request({ stamp: () => ({ credential }) }, 0, token), decodeResult });
}

const flipBit = (position: number) => (record: Buffer) => {
  const at = position < 0 ? record.length + position : position;
  record.writeUInt8(record.readUInt8(at) ^ 1, at);
};

test.each(FLAVORS)('%s carries calls of any size, and says who made them', async (flavor) => {
  const { connection, calls } = await startServer();
  const alice = await signIn(connection, 'alice', flavor);
  const expected = { flavor, principal: `alice@${REALM}`, uid: 1001, gid: 2001, groups: [3000] };
  expect(await whoIs(connection, alice)).toEqual(expected);
  const payloads = [0, 1, 1000, 2047, 2048, 70_001, MAX_PAYLOAD_BYTES - 1, MAX_PAYLOAD_BYTES].map((n) =>
    randomBytes(n),
  );
  const echoes = await Promise.all(payloads.map((data) => connection.call(request(alice, ECHO, data))));
  expect(echoes.map((data, index) => data.equals(payloads[index]))).not.toContain(false);
  await eventually(() => calls[0].connection.heldBytes === 0);

  const record = encodeCall(1, request(alice)).toBuffer();
  expect(record.includes('hello')).toBe(flavor !== 'krb5p');
  // The client has checked the verifier of a refusal before it tells what was refused.
  await expect(connection.call(request(alice, UNKNOWN))).rejects.toThrow('procedureUnavailable');
  await expect(connection.call({ ...request(alice), version: 9 })).rejects.toThrow('programMismatch');
  expect(await whoIs(connection, { uid: 5, gid: 6, groups: [] })).toMatchObject({ flavor: 'sys', uid: 5 });
});

test('a call that was changed on its way is refused, and never runs', async () => {
  const { connection, calls } = await startServer();
  const PROCEDURE_BYTE = 27;
  for (const flavor of FLAVORS) {
    const alice = await signIn(connection, 'alice', flavor);
    await expect(sendDamaged(connection, alice, flipBit(PROCEDURE_BYTE))).rejects.toThrow('unknownContext');
    if (flavor === 'krb5') continue;
    for (const position of [-5, -36]) {
      await expect(sendDamaged(connection, alice, flipBit(position))).rejects.toThrow('garbageArguments');
    }
    const spliced = alice.stamp();
    const begin = spliced.envelope.begin.bind(spliced.envelope);
    spliced.envelope.begin = (writer) => [begin(writer), writer.patch(writer.mark() - 4, 99)];
    await expect(echo(connection, { stamp: () => spliced })).rejects.toThrow('garbageArguments');
  }
  const [alice, bob] = [await signIn(connection), await signIn(connection, 'bob')];
  await expect(echo(connection, numbered({ ...bob, handle: alice.handle }, 1))).rejects.toThrow('unknownContext');
  await expect(echo(connection, numbered(alice, 1, 4))).rejects.toThrow('badCredential');
  await expect(echo(connection, numbered(alice, SEQUENCE_LIMIT))).rejects.toThrow('spentContext');
  expect(calls).toEqual([]);
  expect(await echo(connection, numbered(alice, SEQUENCE_LIMIT - 1))).toBe('hello');
});

test('calls may come out of order, but a replay gets no reply on any connection', async () => {
  const { connection, connectFrom, calls } = await startServer();
  const alice = await signIn(connection);
  for (const sequence of [5000, 4000, 905]) expect(await echo(connection, numbered(alice, sequence))).toBe('hello');
  const other = await connectFrom();
  // More than a connection runs at once, so that a dropped call that kept its place would show.
  const replays = Array.from({ length: 300 }, () => echo(other, numbered(alice, 4000)).catch((error) => error));
  expect(await echo(other, numbered(alice, 4001))).toBe('hello');
  await expect(echo(other, numbered(alice, 904))).rejects.toThrow('the connection closed');
  for (const outcome of await Promise.all(replays)) expect(outcome).toBeInstanceOf(NoReply);
  expect(calls).toHaveLength(4);
});

test('a context that is destroyed still seals the replies that it owes', async () => {
  const { connection, slow } = await startServer();
  const alice = await signIn(connection, 'alice', 'krb5p');
  const running = connection.call(request(alice, SLOW));
  await eventually(() => slow.length === 1);
  alice.context.hold();
  await destroyContext(connection, PROGRAM, alice);
  await expect(echo(connection, alice)).rejects.toThrow('unknownContext');
  slow[0]();
  expect(String(await running)).toBe('hello');
});

test('a context ends with its ticket, and the five minutes that clocks may differ by', async () => {
  const { connection } = await startServer();
  await kdc.add('brief', { options: ['-maxlife', '1 hour'] });
  const brief = await signIn(connection, 'brief');
  const startMs = performance.now();
  const clock = vi.spyOn(performance, 'now').mockReturnValue(startMs + 59 * 60_000);
  onTestFinished(() => clock.mockRestore());
  expect(await echo(connection, brief)).toBe('hello');
  clock.mockReturnValue(startMs + 66 * 60_000);
  await expect(echo(connection, brief)).rejects.toThrow('spentContext');
  expect(await echo(connection, await signIn(connection, 'brief'))).toBe('hello');
});

test("an address that makes many contexts loses its own, and not others'", async () => {
  limits.configure({ maxKerberosContexts: 4 }, silentLogger);
  onTestFinished(() => limits.configure({}, silentLogger));
  const { connection, connectFrom } = await startServer();
  const modest = await signIn(connection);
  const greedy = await connectFrom(await loopbackAddress());
  const many: GssSigner[] = [];
  while (many.length < 8) many.push(await signIn(greedy, 'bob'));
  const outcomes = await Promise.allSettled([modest, ...many].map((signer) => echo(connection, signer)));
  expect(outcomes.map(({ status }) => Number(status === 'fulfilled'))).toEqual([1, 0, 0, 0, 0, 0, 1, 1, 1]);
});

test.each([
  ['an empty token', 'begin', Buffer.alloc(0)],
  ['a token that is noise', 'begin', Buffer.alloc(700, 0x60)],
  ['a token for SPNEGO', 'begin', Buffer.from('601b06062b0601050502a011300fa00d300b06092a864886f712010202', 'hex')],
  ['a second round without a first', 'continue', Buffer.alloc(8)],
] as const)('%s makes no context', async (_, step, token) => {
  const { connection } = await startServer();
  const { handle, major } = await create(connection, step, token);
  expect([handle, major >= 0x1_0000]).toEqual(['', true]);
});

test("a half-made context serves no call, and one address's do not push out another's", async () => {
  const [COMPLETE, CONTINUE_NEEDED, NO_CONTEXT] = [0, 1, 8 << 16];
  /** With this, Kerberos takes a second round. */
  const DCE_STYLE = 0x1000;
  const { keys } = kdc.as('alice', 'krb5').initiator;
  async function begin(connection: Connection) {
    const context = new SecurityContext();
    const first = await create(connection, 'begin', context.initiate(keys, SERVICE, Buffer.alloc(0), DCE_STYLE).token);
    expect(first.major).toBe(CONTINUE_NEEDED);
    const { token } = context.initiate(keys, SERVICE, first.token, DCE_STYLE);
    const finish = async () => (await create(connection, 'continue', token, first.handle)).major;
    return { signer: new GssSigner(context, first.handle, 'krb5'), finish };
  }
  const { connection, connectFrom } = await startServer();
  const modest = await begin(connection);
  await expect(echo(connection, modest.signer)).rejects.toThrow('unknownContext');

  const greedy = await connectFrom(await loopbackAddress());
  const oldest = await begin(greedy);
  // Anybody can ask for another round, with a kind of token that Kerberos does not know (RFC 4121 §4.1).
  const unknownKind = Buffer.from('600f06092a864886f71201020209000000', 'hex');
  await Promise.all(Array.from({ length: 300 }, () => create(greedy, 'begin', unknownKind)));
  expect([await oldest.finish(), await modest.finish()]).toEqual([NO_CONTEXT, COMPLETE]);
  expect(await whoIs(connection, modest.signer)).toMatchObject({ uid: 1001 });
});

test('a keytab that is replaced is used at once, and only for nfs principals', async () => {
  const [keytab, next] = [`${kdc.keytab}.live`, `${kdc.keytab}.next`];
  await copyFile(kdc.keytab, keytab);
  const { connection } = await startServer({ keytab });
  const before = await signIn(connection);
  for (const service of ['nfs/new.weft.test', 'host/new.weft.test']) await kdc.add(service, { keytab: next });
  await expect(signIn(connection, 'alice', 'krb5', 'nfs/new.weft.test')).rejects.toThrow('GSS failure');
  await rename(next, keytab);
  expect(await echo(connection, await signIn(connection, 'alice', 'krb5', 'nfs/new.weft.test'))).toBe('hello');
  await expect(signIn(connection)).rejects.toThrow('GSS failure');
  await expect(signIn(connection, 'alice', 'krb5', 'host/new.weft.test')).rejects.toThrow('GSS failure');
  expect(await echo(connection, before)).toBe('hello');
});

test('a keytab that cannot be used is named, with the cause', async () => {
  await expect(startServer({ keytab: `${kdc.keytab}.none` })).rejects.toThrow(/cannot read .*\.none .*ENOENT/);
  await expect(startServer({ keytab: kdc.idMap })).rejects.toThrow('id-map.yaml is not a keytab');
  await expect(startServer({ keytab: kdc.keytabOf('bob') })).rejects.toThrow(/bob.keytab .* principal nfs\/HOST/);
});

test('a change of the id map reaches the contexts that exist', async () => {
  const idMap = `${kdc.idMap}.live`;
  await writeFile(idMap, 'users: { alice: { uid: 1, gid: 1 } }');
  const { connection } = await startServer({ idMap });
  const bob = await signIn(connection, 'bob');
  expect(await whoIs(connection, bob)).toEqual({ flavor: 'krb5i', principal: `bob@${REALM}` });
  await writeFile(idMap, 'users: { bob: { uid: 2, gid: 3 } }');
  await eventually(async () => expect(await whoIs(connection, bob)).toMatchObject({ uid: 2, gid: 3 }));
});

test("without an id map, a principal is the system's user of that name", async () => {
  const { username, uid, gid } = userInfo();
  await kdc.add(username);
  const { connection } = await startServer({ idMap: null });
  expect(await whoIs(connection, await signIn(connection, username))).toMatchObject({ uid, gid });
});
