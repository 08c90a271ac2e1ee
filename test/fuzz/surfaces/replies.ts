/** The replies that our client reads: by itself, and inside the servers, from the source of a copy. */
import { type OperationName, toNetworkAddress } from '@weft/nfs';
import { Layout, Mount, op } from '@weft/nfs-client';
import type { Teardown } from '@weft/runtime';
import type { Random } from '../../soak/random.ts';
import { IMPOSTOR_FILE_BYTES, IMPOSTOR_STATEID, Impostor } from '../impostor.ts';
import { Inventor } from '../inventor.ts';
import type { Rig } from '../rig.ts';
import { answerTo, type Round, type Trial } from '../trial.ts';

const TRIALS_AN_IMPOSTOR = 200;

async function impostorFor(rig: Rig, random: Random, teardown: Teardown): Promise<Impostor> {
  const impostor = await Impostor.listen(rig.impostorAddress, new Inventor(random));
  teardown.defer(() => impostor.close());
  return impostor;
}

function trialOf(impostor: Impostor, name: OperationName, run: () => Promise<string>): Trial {
  impostor.spoil(name);
  return {
    what: `the reply to ${name}`,
    get bytes() {
      return impostor.spoilt ?? Buffer.alloc(0);
    },
    outcome: run().then((outcome) => impostor.spoilt && outcome),
  };
}

/** The client may refuse a reply with an error of its own, but not trip over it. */
function taken(work: Promise<unknown>): Promise<string> {
  return work.then(
    () => 'accepted',
    (error) => (error instanceof TypeError || error instanceof RangeError ? Promise.reject(error) : 'rejected'),
  );
}

export const ourClient: Round = async function* (rig, random, teardown) {
  const impostor = await impostorFor(rig, random, teardown);
  const open = (): Promise<Mount> => Mount.open(impostor.endpoint, rig.optionsOf());
  const mount = await open();
  teardown.defer(() => mount.mds.connection.close());
  const file = await mount.openFile('a');
  const remount = async () => (await open()).close();
  // It asks where a byte is, and does not go there: the address may be made up.
  const locate = async () => (await Layout.get(mount.mds, file.filehandle, file.stateid, 'read')).locate(2n ** 40n);
  const write = () => file.write(0n, Buffer.alloc(10)).then(() => file.commit());
  const attributes = () => mount.attributes(mount.root, 'size');
  const uses = Object.entries({
    ...{ EXCHANGE_ID: remount, CREATE_SESSION: remount, LAYOUTGET: locate, GETDEVICEINFO: locate },
    ...{ WRITE: write, COMMIT: write, SEQUENCE: attributes, GETATTR: attributes },
    ...{ OPEN: () => mount.openFile('a'), GETFH: () => mount.openFile('a'), READ: () => file.read(0n, 100) },
  });
  for (let trials = 0; trials < TRIALS_AN_IMPOSTOR && !mount.mds.connection.isClosed; trials++) {
    const [name, use] = random.pick(uses);
    yield trialOf(impostor, name as OperationName, () => taken(use()));
  }
};

const READ_BY_COPIES: OperationName[] = [
  'EXCHANGE_ID',
  'CREATE_SESSION',
  'SEQUENCE',
  'GETATTR',
  'LAYOUTGET',
  'GETDEVICEINFO',
  'READ_PLUS',
  'READ_PLUS',
];

export const copySources: Round = async function* (rig, random, teardown) {
  const impostor = await impostorFor(rig, random, teardown);
  const { mount, file } = await rig.visit(teardown);
  const copy = op.COPY({
    ...{ sourceStateid: IMPOSTOR_STATEID, stateid: file.stateid, sourceOffset: 0n, offset: 0n },
    ...{ length: BigInt(IMPOSTOR_FILE_BYTES), isConsecutive: true, isSynchronous: true },
    sourceServers: [{ kind: 'address', address: toNetworkAddress(impostor.endpoint) }],
  });
  const steps = [op.PUTFH({ filehandle: 'a handle' }), op.SAVEFH(), op.PUTFH(file), copy];
  for (let trials = 0; trials < TRIALS_AN_IMPOSTOR; trials++)
    yield trialOf(impostor, random.pick(READ_BY_COPIES), () => answerTo(mount.mds.call(...steps).then(() => 'OK')));
};
