/** RPC's headers, credentials and record marks, at every port. */
import { once } from 'node:events';
import { Duplex } from 'node:stream';
import { connect as connectTls } from 'node:tls';
import { COMPOUND_PROCEDURE, compoundHeader, NFS_PROGRAM, NFS_VERSION, OPERATIONS } from '@weft/nfs';
import { MOUNT, NFS3, PORT_MAPPER } from '@weft/nfs3';
import { AUTH_SYS, encodeCall, MAX_RECORD_BYTES, systemCredential } from '@weft/rpc';
import { type Endpoint, ignore } from '@weft/runtime';
import { bytesOfBuffer, type Writer } from '@weft/xdr';
import type { Random } from '../../soak/random.ts';
import { Inventor } from '../inventor.ts';
import { type Rig, USER } from '../rig.ts';
import { type Round, replyTo, type Trial, type Trials } from '../trial.ts';
import { LAST_FRAGMENT, marked, ping, RAW, Wire, words } from '../wire.ts';
import { PEER, REPLICA } from './peers.ts';
import { mutatedCall } from './procedures.ts';

const TRIALS_A_CONNECTION = 100;
const AUTH_TLS = 7;
const PROBE = words(1, 0, 2, NFS_PROGRAM, NFS_VERSION, 0, AUTH_TLS, 0, 0, 0);
const COMPOUND = { program: NFS_PROGRAM, version: NFS_VERSION, procedure: COMPOUND_PROCEDURE };

export function nfsPort({ mds, dataServers }: Rig, random: Random): Endpoint {
  return random.oneIn(2) ? mds : random.pick(dataServers).nfs;
}

function anyPort(rig: Rig, random: Random): Endpoint {
  const others = [rig.rpcbind, rig.replicaPort, ...rig.dataServers.map(({ peer }) => peer)];
  return random.oneIn(3) ? random.pick(others) : nfsPort(rig, random);
}

/** A COMPOUND whose header may be made up. */
export function compoundRequest(inventor: Inventor) {
  const header = inventor.mutation(compoundHeader, { tag: '', minorVersion: 0, operations: 2 });
  const body = Buffer.concat([header, words(OPERATIONS.PUTROOTFH.number, OPERATIONS.GETFH.number)]);
  return { ...COMPOUND, encodeArgs: (writer: Writer) => RAW.encode(writer, body) };
}

/** A call of any program, with a made-up credential or a damaged header. It has no mark yet. */
function mutatedMessage(inventor: Inventor): Buffer {
  const { random } = inventor;
  const protocols = [NFS3, MOUNT, PORT_MAPPER, PEER, REPLICA];
  const request = random.oneIn(2) ? compoundRequest(inventor) : mutatedCall(inventor, protocols).request;
  const user = { stamp: 0, machineName: 'fuzzer', ...USER };
  const flavor = random.oneIn(4) ? inventor.u32() : AUTH_SYS;
  const credential = { flavor, body: bytesOfBuffer(inventor.mutation(systemCredential, user)) };
  const message = encodeCall(random.below(2 ** 32), request, { credential })
    .toBuffer()
    .subarray(4);
  if (random.oneIn(2)) return message;
  if (random.oneIn(10)) return message.subarray(0, random.below(message.length));
  return Buffer.concat([inventor.damaged(message.subarray(0, 40)), message.subarray(40)]);
}

/** In up to four fragments, which may be empty or end anywhere. */
function fragmented(random: Random, message: Buffer): Buffer {
  const parts: Buffer[] = [];
  let rest = message;
  for (let cuts = random.oneIn(3) ? random.between(1, 3) : 0; cuts > 0; cuts--) {
    const length = random.oneIn(4) ? 0 : random.below(rest.length);
    parts.push(words(length), rest.subarray(0, length));
    rest = rest.subarray(length);
  }
  return Buffer.concat([...parts, marked(rest)]);
}

function mustClose(what: string, wire: Wire, bytes: Buffer): Trial {
  const outcome = wire.exchange(bytes).then((reply) => (reply ? Promise.reject(new Error('it was answered')) : what));
  return { what, bytes, outcome };
}

/** Nothing follows the mark. */
function overlong(random: Random, wire: Wire): Trial {
  const earlier = random.oneIn(2) ? Buffer.alloc(0) : words(8, 1, 0);
  const least = MAX_RECORD_BYTES + 1 - Math.max(0, earlier.length - 4);
  const length = random.oneIn(2) ? least : random.between(least, LAST_FRAGMENT - 1);
  return mustClose(
    'refused at its mark',
    wire,
    Buffer.concat([earlier, words(length + random.below(2) * LAST_FRAGMENT)]),
  );
}

async function* recordsOn(wire: Wire, random: Random): Trials {
  const inventor = new Inventor(random);
  for (let trials = 0; trials < TRIALS_A_CONNECTION && wire.isOpen; trials++) {
    if (random.oneIn(60)) return void (yield overlong(random, wire));
    const bytes = fragmented(random, mutatedMessage(inventor));
    yield { what: 'a record', bytes, outcome: replyTo(wire.exchange(bytes)) };
  }
}

export const framing: Round = async function* (rig, random, teardown) {
  const wire = await Wire.open(anyPort(rig, random), rig.localAddress);
  teardown.defer(() => wire.close());
  yield* recordsOn(wire, random);
};

/** These take as long as a record may. */
export const unfinished: Round = async function* (rig, random, teardown) {
  const wire = await Wire.open(random.pick(rig.dataServers).nfs, rig.localAddress);
  teardown.defer(() => wire.close());
  if (!random.oneIn(4)) await wire.exchange(ping(1));
  const record = marked(mutatedMessage(new Inventor(random)));
  const starts = [record.subarray(0, random.between(1, record.length - 1)), words(0), words(4, 1)];
  yield mustClose('closed unfinished', wire, random.pick(starts));
};

/** The probe of RFC 9289, what comes in place of a handshake, and records inside TLS. */
export const tls: Round = async function* (rig, random, teardown) {
  const inventor = new Inventor(random);
  const wire = await Wire.open(nfsPort(rig, random), rig.localAddress);
  teardown.defer(() => wire.close());
  for (let left = random.below(8); left > 0; left--) {
    const bytes = fragmented(random, inventor.damaged(PROBE));
    const replying = wire.exchange(bytes);
    yield { what: 'a probe', bytes, outcome: replyTo(replying) };
    if ((await replying)?.includes('STARTTLS') !== false) return;
  }
  if (!(await wire.exchange(marked(PROBE)))?.includes('STARTTLS')) return;

  const { socket } = wire;
  socket.removeAllListeners('data');
  if (random.oneIn(10)) {
    const secure = connectTls({ socket, rejectUnauthorized: false, ALPNProtocols: ['sunrpc'] });
    await once(secure, 'secureConnect');
    const inner = new Wire(secure, socket);
    teardown.defer(() => inner.close());
    return yield* recordsOn(inner, random);
  }
  // It hangs up behind the bytes: a handshake that has only begun is given as long as an unfinished record.
  const bytes = random.oneIn(8) ? marked(mutatedMessage(inventor)) : inventor.damaged(await clientHello());
  const closing = new Promise<string>((resolve) => socket.once('close', () => resolve('handshake ended')));
  socket.resume().end(bytes);
  yield { what: 'a handshake', bytes, outcome: closing };
};

let hello: Promise<Buffer> | undefined;

function clientHello(): Promise<Buffer> {
  hello ??= new Promise((resolve) => {
    const socket = new Duplex({ read: ignore, write: resolve });
    connectTls({ socket, ALPNProtocols: ['sunrpc'] }).on('error', ignore);
  });
  return hello;
}
