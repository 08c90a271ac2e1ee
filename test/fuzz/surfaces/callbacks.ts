/** The replies that the mds reads to its callbacks. */
import {
  attributeMask,
  CALLBACK_VERSION,
  CALLBACKS,
  callbackHeader,
  compoundReplyHeader,
  type Operation,
  packAttributes,
  SHARE,
  STATUS_NUMBERS,
  WANT,
} from '@weft/nfs';
import { Mount, op, sendCompound } from '@weft/nfs-client';
import type { Program } from '@weft/rpc';
import { deferred } from '@weft/runtime';
import { encode, type Reader } from '@weft/xdr';
import { Inventor } from '../inventor.ts';
import { opening } from '../sound-arguments.ts';
import { answerTo, type Round } from '../trial.ts';
import { RAW, words } from '../wire.ts';

const TRIALS_A_CLIENT = 50;
const BY_NUMBER = new Map(Object.values<Operation>(CALLBACKS).map((operation) => [operation.number, operation]));
const STATUSES = Object.values(STATUS_NUMBERS);
const ASK = op.GETATTR({ mask: attributeMask('size', 'change', 'modifyTime') });

function spoiltReply(inventor: Inventor, call: Reader): Buffer {
  const { random } = inventor;
  const { tag, operations } = callbackHeader.decode(call);
  const parts = [encode(compoundReplyHeader, { status: 'OK', tag, operations })];
  const victim = random.oneIn(4) ? 0 : 1;
  const time = () =>
    random.oneIn(2) ? { seconds: BigInt.asIntN(64, inventor.u64()), nanoseconds: inventor.u32() } : undefined;
  for (let index = 0; index < operations; index++) {
    const { number, args, result } = BY_NUMBER.get(call.u32()) as Operation;
    const times = { delegatedAccessTime: time(), delegatedModifyTime: time() };
    const attributes = packAttributes({ change: inventor.u64(), size: inventor.u64(), ...times });
    const sound = { ...(args.decode(call) as object), targetHighestSlot: 0, ...attributes };
    // The attributes are made up already.
    const isMutated = index === victim && random.oneIn(2);
    parts.push(words(number, 0), isMutated ? inventor.mutation(result, sound) : encode(result, sound));
  }
  const reply = Buffer.concat(parts);
  if (random.oneIn(8)) reply.writeUInt32BE(random.pick(STATUSES));
  return random.oneIn(6) ? inventor.damaged(reply) : reply;
}

/** A client holds a write delegation. Another's GETATTR makes the server ask it, and after a bad answer recall that. */
export const callbacks: Round = async function* (rig, random, teardown) {
  const inventor = new Inventor(random);
  const { mount, directory } = await rig.visit(teardown, { callbacks: {} });
  const { mds: holder } = mount;
  const { connection } = holder;
  const asker = await Mount.open(rig.mds, rig.optionsOf());
  teardown.defer(() => asker.close());
  let replied = deferred<Buffer>();
  const program: Program = {
    number: 0x4000_0000,
    version: CALLBACK_VERSION,
    serve({ args, reply }) {
      const bytes = spoiltReply(inventor, args);
      RAW.encode(reply, bytes);
      replied.resolve(bytes);
    },
  };
  connection.reassign(connection.remote, { programs: [program], standing: 'peer' });
  const bind = op.BIND_CONN_TO_SESSION({ sessionId: holder.id, direction: 'backOrBoth', rdma: false });

  for (let trials = 0; trials < TRIALS_A_CLIENT; trials++) {
    await sendCompound(connection, holder.envelope, [bind]);
    const open = op.OPEN({ ...opening(`${trials}`), access: SHARE.both | (random.oneIn(2) ? WANT.times : 0) });
    const [, { stateid, delegation }, file] = await holder.call(op.PUTFH({ filehandle: directory }), open, op.GETFH());
    if (!('stateid' in delegation)) return;
    replied = deferred();
    const asking = answerTo(asker.mds.call(op.PUTFH(file), ASK).then(() => 'OK'));
    const bytes = await Promise.race([replied.promise, asking.then(() => undefined)]);
    // The reply is taken in first. Without the return, a GETATTR that has caused a recall would wait.
    const giveBack = [op.PUTFH(file), op.CLOSE({ seqid: 0, stateid }), op.DELEGRETURN(delegation)];
    const outcome = Promise.all([asking, holder.call().then(() => holder.call(...giveBack))]);
    const spoilt = { what: 'the reply to a callback', bytes: bytes ?? Buffer.alloc(0) };
    yield { ...spoilt, outcome: answerTo(outcome.then(([status]) => status)).then((status) => bytes && status) };
  }
};
