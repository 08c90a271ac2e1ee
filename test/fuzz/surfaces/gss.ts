/** RPCSEC_GSS (RFC 2203): made-up credentials and tokens, and damage to what a valid context has signed and sealed. */
import { NFS_PROGRAM, NFS_VERSION } from '@weft/nfs';
import { signIn } from '@weft/nfs-client';
import {
  connect,
  encodeCall,
  GSS_SERVICES,
  GSS_VERSION,
  GssEnvelope,
  type GssFlavor,
  type GssSigner,
  gssAuthenticator,
  gssCredential,
  RPCSEC_GSS,
  SecurityContext,
} from '@weft/rpc';
import { bytesOfBuffer, type Writer } from '@weft/xdr';
import { SERVICE } from '../../support/kdc.ts';
import { Inventor } from '../inventor.ts';
import { type Round, replyTo, type Trial } from '../trial.ts';
import { decoded, marked, ping, Wire } from '../wire.ts';
import { compoundRequest, nfsPort } from './records.ts';

const TRIALS_A_CONTEXT = 400;
const FLAVORS = Object.keys(GSS_SERVICES) as GssFlavor[];
const PING_XID = 2 ** 32 - 1;

const messageOf = (writer: Writer): Buffer => writer.toBuffer().subarray(4);

export const gss: Round = async function* (rig, random, teardown) {
  const { localAddress, kdc } = rig;
  const [server, inventor, kerberos] = [nfsPort(rig, random), new Inventor(random), kdc.as('alice', 'krb5')];
  const connection = await connect(server, { localAddress });
  const signer = await signIn(connection, kerberos).finally(() => connection.close());
  teardown.defer(() => signer.context.release());
  const opening = new SecurityContext();
  const token = Buffer.from(opening.initiate(kerberos.initiator.keys, SERVICE, Buffer.alloc(0)).token);
  opening.release();

  let wire = await Wire.open(server, localAddress);
  teardown.defer(() => wire.close());
  const send = (what: string, message: Buffer): Trial => ({
    what,
    bytes: message,
    outcome: replyTo(wire.exchange(marked(message))),
  });
  /** The sequence numbers that the server may have seen. */
  const used = new Set<number>();
  const sealed = (): Buffer => {
    while (used.has(signer.sequence)) signer.sequence++;
    used.add(signer.sequence);
    return messageOf(encodeCall(1, compoundRequest(inventor), signer.stamp('data', random.pick(FLAVORS))));
  };

  for (let trials = 0; trials < TRIALS_A_CONTEXT; trials++) {
    if (!wire.isOpen) wire = await Wire.open(server, localAddress);
    const kind = random.below(20);
    if (kind < 12) yield send('a damaged wrapper', inventor.damaged(sealed()));
    else if (kind < 14) yield send('a damaged token', creation(inventor, token, signer));
    else if (kind < 15) yield await replay(wire, sealed());
    else {
      // Only at the end of a context does it destroy it, or leap ahead of its window.
      const message = signedInvention(inventor, signer, used, trials > TRIALS_A_CONTEXT - 20);
      yield send('a made-up credential', message);
    }
  }
};

/** The header is signed as it is sent, so the server believes it. */
function signedInvention(inventor: Inventor, signer: GssSigner, used: Set<number>, mayRuin: boolean): Buffer {
  const flavor = inventor.random.pick(FLAVORS);
  while (used.has(signer.sequence)) signer.sequence++;
  const { sequence, handle } = signer;
  const body = inventor.mutation(gssCredential, {
    version: GSS_VERSION,
    step: 'data',
    sequence,
    service: GSS_SERVICES[flavor],
    handle,
  });
  const claimed = decoded(gssCredential, body);
  const isRuinous = claimed && (claimed.step === 'destroy' || claimed.sequence > sequence + 100);
  if (claimed && (used.has(claimed.sequence) || (isRuinous && !mayRuin)))
    return signedInvention(inventor, signer, used, mayRuin);
  if (claimed) used.add(claimed.sequence);
  const credential = { flavor: RPCSEC_GSS, body: bytesOfBuffer(body) };
  return messageOf(
    encodeCall(1, compoundRequest(inventor), {
      credential,
      envelope: new GssEnvelope(signer.context, flavor, sequence),
    }),
  );
}

function creation(inventor: Inventor, token: Buffer, { handle }: GssSigner): Buffer {
  const { random } = inventor;
  const step = random.oneIn(4) ? 'continue' : 'begin';
  const credential = gssAuthenticator({
    step,
    sequence: inventor.u32(),
    service: inventor.u32(),
    handle: random.pick(['', '', handle]),
  });
  const encodeArgs = (writer: Writer): void => writer.payload(inventor.damaged(token));
  return messageOf(
    encodeCall(1, { program: NFS_PROGRAM, version: NFS_VERSION, procedure: 0, encodeArgs }, { credential }),
  );
}

/** §5.3.3.1 wants silence for a sequence number that has been seen. So the ping behind it must get the next reply. */
async function replay(wire: Wire, message: Buffer): Promise<Trial> {
  const first = await replyTo(wire.exchange(marked(message)));
  const outcome = wire.exchange(Buffer.concat([marked(message), ping(PING_XID)])).then(async (reply) => {
    if (reply?.readUInt32BE() === PING_XID) return 'replay ignored';
    if (first === 'answered') throw new Error(`a replay got ${reply?.toString('hex') ?? 'its connection closed'}`);
    // The context has been ruined. The ping's reply is still to come.
    wire.close();
    return 'denied';
  });
  return { what: 'a replay', bytes: message, outcome };
}
