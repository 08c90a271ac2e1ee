/** The channels between Weft's own servers: that of the data servers, and that of the metadata servers. */
import { PEER_PROCEDURES, PEER_PROGRAM, PEER_VERSION, PeerClient } from '@weft/cluster';
import { status } from '@weft/nfs';
import { LOCK_MANAGER, MOUNT } from '@weft/nfs3';
import { type Connection, connect, encodeCall, type Procedure, type Protocol } from '@weft/rpc';
import { formatEndpoint } from '@weft/runtime';
import { bytesOfBuffer } from '@weft/xdr';
import { ReplicaClient } from '../../../services/mds/src/replication/replica-client.ts';
import {
  REPLICA_PROCEDURES,
  REPLICA_PROGRAM,
  REPLICA_VERSION,
} from '../../../services/mds/src/replication/replica-protocol.ts';
import { Inventor } from '../inventor.ts';
import type { Rig } from '../rig.ts';
import { answerTo, type Round, type Trial } from '../trial.ts';
import { decoded, RAW } from '../wire.ts';
import { mutatedCall } from './procedures.ts';

export const PEER: Protocol = { number: PEER_PROGRAM, version: PEER_VERSION, procedures: PEER_PROCEDURES };
export const REPLICA: Protocol = { number: REPLICA_PROGRAM, version: REPLICA_VERSION, procedures: REPLICA_PROCEDURES };

const TRIALS_A_CONNECTION = 300;
/** No real file has an ID this high. */
const SCRATCH_FILE = 2 ** 40;
const CHANGING = ['COPY_WRITE', 'COPY_EDIT', 'COPY_SHORTEN', 'COPY_STAMP', 'WRITE', 'EDIT', 'FILL', 'CHECK'];

type Fields = { file?: number; epoch?: number; host?: string; source?: { kind: string } };

function trialOn(
  connection: Connection,
  { number: program, version, procedures }: Protocol,
  name: string,
  bytes: Buffer,
): Trial {
  const call = connection.call({
    ...{ program, version, procedure: (procedures[name] as Procedure).number },
    encodeArgs: (writer) => RAW.encode(writer, bytes),
    decodeResult: (reader) => (program === PEER_PROGRAM ? status.decode(reader) : 'OK'),
  });
  return { what: `${name} of program ${program}`, bytes, outcome: answerTo(call) };
}

function orClosed(connection: Connection, trial: Trial): Trial {
  return {
    ...trial,
    outcome: trial.outcome.catch((error) => (connection.isClosed ? 'closed' : Promise.reject(error))),
  };
}

export const strangers: Round = async function* (rig, random, teardown) {
  const [endpoint, protocol] = random.oneIn(3) ? [rig.replicaPort, REPLICA] : [random.pick(rig.dataServers).peer, PEER];
  const connection = await connect(endpoint, { localAddress: rig.localAddress });
  teardown.defer(() => connection.close());
  const inventor = new Inventor(random);
  for (let trials = 0; trials < TRIALS_A_CONNECTION / 10 && !connection.isClosed; trials++) {
    const name = random.pick(random.oneIn(2) ? ['CHALLENGE', 'AUTHENTICATE'] : Object.keys(protocol.procedures));
    const trial = trialOn(connection, protocol, name, inventor.mutation((protocol.procedures[name] as Procedure).args));
    const outcome = yield orClosed(connection, trial);
    if (outcome === 'OK' && name !== 'CHALLENGE') throw new Error(`a stranger's ${name} was served`);
  }
};

async function joinDataServer({ key }: Rig, { peer }: Rig['dataServers'][number]) {
  const client = await PeerClient.connect(formatEndpoint(peer), key);
  return { client, identity: await client.call('IDENTIFY', undefined) };
}

/** It has the key and poses as the other data server, so it is obeyed. It leaves real files alone, and names no other host. */
export const dataPeers: Round = async function* (rig, random, teardown) {
  const [target, primary] = random.shuffled(rig.dataServers) as [
    Rig['dataServers'][number],
    Rig['dataServers'][number],
  ];
  const { client } = await joinDataServer(rig, target);
  const { connection } = client;
  teardown.defer(() => connection.close());
  await client.call('BEGIN', { name: primary.name });
  const inventor = new Inventor(random);
  for (let trials = 0; trials < TRIALS_A_CONNECTION && !connection.isClosed; trials++) {
    const [name, { args: codec }] = random.pick(Object.entries(PEER.procedures));
    const invented = inventor.invent(codec) as object | undefined;
    const place = { epoch: 0, slot: random.below(4), file: SCRATCH_FILE + random.below(4) };
    const sound = invented && { ...invented, ...place, position: random.pick([0, 4096]) };
    const bytes = inventor.mutation(codec, sound);
    const { file = SCRATCH_FILE, epoch = 0, source } = (decoded(codec, bytes) ?? {}) as Fields;
    if (name === 'BEGIN' || (CHANGING.includes(name) && file < SCRATCH_FILE) || (source && source.kind !== 'blocks'))
      continue;
    // A map that it has not heard of is awaited for a second.
    if (epoch > 0 && !random.oneIn(100)) continue;
    const trial = trialOn(connection, PEER, name, bytes);
    // The real primary takes its place back, which closes this connection.
    yield orClosed(connection, trial);
  }
};

export const metadataPeers: Round = async function* (rig, random, teardown) {
  const { client, identity } = await joinDataServer(rig, random.pick(rig.dataServers));
  client.connection.close();
  const credentials = { key: rig.key, clusterId: identity.clusterId };
  const { connection } = await ReplicaClient.connect(formatEndpoint(rig.replicaPort), credentials, 30_000);
  teardown.defer(() => connection.close());
  const inventor = new Inventor(random);
  for (let trials = 0; trials < TRIALS_A_CONNECTION; trials++) {
    const name = random.oneIn(100)
      ? 'RELAY'
      : random.oneIn(20)
        ? 'SCAN'
        : random.pick(['CHALLENGE', 'AUTHENTICATE', 'PING', 'DATAGRAM']);
    const { args: codec } = REPLICA.procedures[name] as Procedure;
    const message = encodeCall(trials, mutatedCall(inventor, [LOCK_MANAGER, MOUNT]).request)
      .toBuffer()
      .subarray(4);
    const sound = { host: rig.localAddress, port: 1000, message: bytesOfBuffer(message) };
    const bytes = inventor.mutation(codec, name === 'DATAGRAM' || name === 'RELAY' ? sound : undefined);
    // The lock manager answers some calls at the host that is named.
    const { host = rig.localAddress } = (decoded(codec, bytes) ?? {}) as Fields;
    if (name === 'DATAGRAM' && host !== rig.localAddress) continue;
    yield trialOn(connection, REPLICA, name, bytes);
    if (name === 'RELAY') return;
  }
};
