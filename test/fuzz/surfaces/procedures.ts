/** NFSv3 and its companions, over TCP and UDP. */
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { LOCK_MANAGER, MOUNT, NFS3, PORT_MAPPER, RPCBIND, STATUS_MONITOR } from '@weft/nfs3';
import { type Connection, connect, encodeCall, type Protocol, type Request } from '@weft/rpc';
import { Inventor } from '../inventor.ts';
import { Lore } from '../lore.ts';
import { USER } from '../rig.ts';
import { answerTo, type Round, replyTo, type Trial } from '../trial.ts';
import { RAW, words } from '../wire.ts';

const TRIALS_A_CLIENT = 300;
const COMPANIONS: readonly Protocol[] = [LOCK_MANAGER, LOCK_MANAGER, LOCK_MANAGER, MOUNT, STATUS_MONITOR];
const BINDERS: readonly Protocol[] = [PORT_MAPPER, RPCBIND];
/** A server drops a longer one. */
const DATAGRAM_BYTES = 8000;

type Outcome = { status?: string; kind?: string } | undefined;

export function mutatedCall(inventor: Inventor, protocols: readonly Protocol[]) {
  const { number: program, version, procedures } = inventor.random.pick(protocols);
  const [name, procedure] = inventor.random.pick(Object.entries(procedures));
  const bytes = inventor.mutation(procedure.args);
  const request: Request<Outcome> = {
    ...{ program, version, procedure: procedure.number, credential: USER },
    encodeArgs: (writer) => RAW.encode(writer, bytes),
    decodeResult: (reader) => procedure.result.decode(reader) as Outcome,
  };
  return { what: `${name} of program ${program}`, bytes, request };
}

function trialOn(connection: Connection, inventor: Inventor, protocols: readonly Protocol[]): Trial {
  const { request, ...sent } = mutatedCall(inventor, protocols);
  const call = connection.call(request).then((result) => {
    if (request.program === NFS3.number) inventor.lore.learn(result);
    return result?.status ?? result?.kind ?? 'OK';
  });
  return { ...sent, outcome: answerTo(call) };
}

export const nfs3: Round = async function* (rig, random, teardown) {
  const { mount, directory, file } = await rig.visit(teardown);
  const handles = [directory, file.filehandle, random.pick(rig.forbidden)].map((handle) => ({ handle }));
  const inventor = new Inventor(random, new Lore().learn(handles));
  for (let trials = 0; trials < TRIALS_A_CLIENT; trials++)
    yield trialOn(mount.mds.connection, inventor, random.oneIn(3) ? COMPANIONS : [NFS3]);
};

export const rpcbind: Round = async function* (rig, random, teardown) {
  const connection = await connect(rig.rpcbind, { localAddress: rig.localAddress });
  teardown.defer(() => connection.close());
  for (let trials = 0; trials < TRIALS_A_CLIENT; trials++) yield trialOn(connection, new Inventor(random), BINDERS);
};

/** UDP has nothing to close, so a datagram that makes no sense is dropped. A ping behind it shows that the port lives. */
export const datagrams: Round = async function* (rig, random, teardown) {
  const { file } = await rig.visit(teardown);
  const inventor = new Inventor(random, new Lore().learn({ handle: file.filehandle }));
  const socket = createSocket('udp4');
  teardown.defer(() => void socket.close());
  await once(socket.bind(0, rig.localAddress), 'listening');
  const awaited = new Map<number, (reply: Buffer) => void>();
  socket.on('message', (reply) => awaited.get(reply.readUInt32BE())?.(reply));
  for (let xid = 0; xid < TRIALS_A_CLIENT; xid++) {
    const [{ host, port }, protocols] = random.oneIn(4) ? [rig.rpcbind, BINDERS] : [rig.mds, COMPANIONS];
    const { request, what } = mutatedCall(inventor, protocols);
    const sound = encodeCall(xid, request).toBuffer().subarray(4, DATAGRAM_BYTES);
    const mustBeAnswered = random.oneIn(2);
    const bytes = mustBeAnswered ? sound : inventor.damaged(sound);
    socket.send(bytes, port, host);
    if (!mustBeAnswered) socket.send(words(xid, 0, 2, request.program, request.version, 0, 0, 0, 0, 0), port, host);
    yield { what, bytes, outcome: replyTo(new Promise((resolve) => awaited.set(xid, resolve))) };
  }
};
