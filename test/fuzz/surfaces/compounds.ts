/** The operations of NFSv4.0, 4.1 and 4.2, at the mds and at data servers. */
import { OPERATIONS, type Operation, type OperationName } from '@weft/nfs';
import { op, type Session, type Step, sendCompound } from '@weft/nfs-client';
import { GSS_SERVICES, type GssFlavor } from '@weft/rpc';
import type { Bytes } from '@weft/xdr';
import type { Random } from '../../soak/random.ts';
import { FIRST_FILE, Inventor } from '../inventor.ts';
import { Lore } from '../lore.ts';
import { type Rig, USER } from '../rig.ts';
import { type Holding, opening, SOUND } from '../sound-arguments.ts';
import { answerTo, type Round, type Trial } from '../trial.ts';
import { decoded, RAW } from '../wire.ts';

const TRIALS_A_CLIENT = 300;
const NAMES = Object.keys(OPERATIONS) as OperationName[];
const OF_DATA_SERVERS: OperationName[] = ['READ', 'WRITE', 'COMMIT', 'READ_PLUS', 'IO_ADVISE', 'PUTFH'];
const WITH_SEQIDS: OperationName[] = ['OPEN', 'OPEN_CONFIRM', 'OPEN_DOWNGRADE', 'CLOSE', 'LOCK'];
/** RFC 7530 §9.1.7, and what is refused before an owner is known. */
const UNCOUNTED = ['STALE_CLIENTID', 'STALE_STATEID', 'BAD_STATEID', 'BAD_SEQID', 'BADXDR', 'RESOURCE', 'EXPIRED'];

export function mutatedStep(inventor: Inventor, name: OperationName, holding: Holding): Step & { args: Buffer } {
  const operation: Operation = OPERATIONS[name];
  const args = inventor.mutation(
    operation.args,
    inventor.random.oneIn(3) ? undefined : SOUND[name]?.(holding, inventor.random),
  );
  // The server would look up any name that it is given. Copies between servers are a surface of their own.
  if (name === 'COPY' && decoded(OPERATIONS.COPY.args, args)?.sourceServers.length)
    return mutatedStep(inventor, name, holding);
  return { operation: { ...operation, args: RAW }, args };
}

function trialOf(
  { lore, random }: Inventor,
  step: Step & { args: Buffer },
  name: OperationName,
  send: (steps: Step[]) => Promise<unknown>,
  places: readonly Bytes[] | undefined,
): Trial {
  const place = (): Step => op.PUTFH({ filehandle: random.pick(places && !random.oneIn(3) ? places : lore.handles) });
  const before = !places ? [] : places.length === 1 ? [place()] : [place(), op.SAVEFH(), place()];
  const after = places && ['CREATE', 'OPEN', 'OPENATTR'].includes(name) ? [op.GETFH()] : [];
  const call = send([...before, step, ...after]).then((results) => lore.learn(results) && 'OK');
  return { what: name, bytes: step.args, outcome: answerTo(call) };
}

/** One client in eight comes by Kerberos, so that its arguments reach the decoder from inside a genuine wrapper. */
function securityOf({ kdc }: Rig, random: Random) {
  return random.oneIn(8) ? { kerberos: kdc.as('alice', random.pick(Object.keys(GSS_SERVICES) as GssFlavor[])) } : {};
}

/** In the session, or, for the operations that make and end sessions, also alone. */
function trialIn(session: Session, inventor: Inventor, name: OperationName, holding: Holding, places: Bytes[]): Trial {
  const { connection, envelope } = session;
  const step = mutatedStep(inventor, name, holding);
  return /SESSION|_ID|CLIENTID|SEQUENCE/.test(name) && inventor.random.oneIn(2)
    ? trialOf(inventor, step, name, (steps) => sendCompound(connection, envelope, steps), undefined)
    : trialOf(inventor, step, name, (steps) => session.call(...steps), places);
}

/** Ends the round if the outcome was about the session itself, and not about one that was made up. */
async function requireSession(session: Session, outcome: string | undefined): Promise<void> {
  if (outcome === 'BADSESSION' || outcome === 'SEQ_MISORDERED') await session.call();
}

export const withSessions: Round = async function* (rig, random, teardown) {
  const minorVersion = random.oneIn(3) ? 1 : 2;
  const { mount, directory, file } = await rig.visit(teardown, { minorVersion, ...securityOf(rig, random) });
  const lore = new Lore().learn([
    { handle: directory },
    { handle: file.filehandle },
    file.stateid,
    { handle: random.pick(rig.forbidden) },
  ]);
  lore.learn([mount.mds.server, await file.getLayout('readWrite')]);
  if (random.oneIn(8)) lore.learn({ sessionId: mount.mds.id });
  const inventor = new Inventor(random, lore);
  for (let trials = 0; trials < TRIALS_A_CLIENT; trials++) {
    const { other } = random.oneIn(2) ? file.stateid : random.pick(lore.stateids);
    const holding = { stateid: { other, seqid: random.below(2) } };
    const outcome = yield trialIn(mount.mds, inventor, random.pick(NAMES), holding, [directory, file.filehandle]);
    await requireSession(mount.mds, outcome);
  }
};

export const atDataServers: Round = async function* (rig, random, teardown) {
  const { mount, file } = await rig.visit(teardown, { minorVersion: random.between(1, 2), ...securityOf(rig, random) });
  const layout = await file.getLayout('readWrite');
  const session = await mount.dataServer(layout.locate(0n).server);
  const lore = new Lore().learn([layout, file.stateid, session.server, { handle: random.pick(rig.forbidden) }]);
  const inventor = new Inventor(random, lore);
  for (let trials = 0; trials < TRIALS_A_CLIENT; trials++) {
    const holding = { stateid: { ...file.stateid, seqid: 0 } };
    const name = random.pick(random.oneIn(3) ? NAMES : OF_DATA_SERVERS);
    await requireSession(session, yield trialIn(session, inventor, name, holding, [file.filehandle]));
  }
};

export const withoutSessions: Round = async function* (rig, random, teardown) {
  const { mount, directory, file } = await rig.visit(teardown);
  const send = <const Steps extends readonly Step[]>(steps: Steps) =>
    sendCompound(mount.mds.connection, { minorVersion: 0, credential: USER }, steps);
  const callbacks = { callbackProgram: 0, callbackAddress: { netid: '', address: '' }, ident: 0 };
  const [proposal] = await send([op.SETCLIENTID({ owner: directory, verifier: 'one boot', ...callbacks })]);
  const { clientId } = proposal;
  const [, , opened] = await send([
    op.SETCLIENTID_CONFIRM(proposal),
    op.PUTFH({ filehandle: directory }),
    op.OPEN(opening(FIRST_FILE, { clientId })),
  ]);
  const [, stateid] = await send([op.PUTFH(file), op.OPEN_CONFIRM({ ...opened, seqid: 1 })]);
  const handles = [directory, file.filehandle, random.pick(rig.forbidden)].map((handle) => ({ handle }));
  const inventor = new Inventor(random, new Lore().learn([handles, stateid, proposal]));
  const names = NAMES.filter((name) => OPERATIONS[name].number <= OPERATIONS.RELEASE_LOCKOWNER.number);
  for (let trials = 0, seqid = 2; trials < TRIALS_A_CLIENT; trials++) {
    const name = random.pick(random.oneIn(20) ? NAMES : names);
    const step = mutatedStep(inventor, name, { stateid: inventor.lore.stateids[0] ?? stateid, clientId, seqid });
    const outcome = (yield trialOf(inventor, step, name, send, [directory, file.filehandle])) ?? '';
    // It cannot always know whether the owner's number has moved on, so after a miss it tries one nearby.
    if (outcome === 'BAD_SEQID') seqid = Math.max(2, seqid + random.between(-2, 1));
    else if (WITH_SEQIDS.includes(name) && !UNCOUNTED.includes(outcome)) seqid++;
  }
};
