import { NfsError } from '@weft/nfs';
import { RpcRefusal } from '@weft/rpc';
import type { Teardown } from '@weft/runtime';
import { XdrError } from '@weft/xdr';
import type { Random } from '../soak/random.ts';
import type { Rig } from './rig.ts';

/** One mutation that has been sent. */
export interface Trial {
  readonly what: string;
  readonly bytes: Buffer;
  /** A word for what became of it, or undefined if it never reached its target. It rejects for what must not happen. */
  readonly outcome: Promise<string | undefined>;
}

/** Sets something up, and makes trials with it, one at a time, until it is worn out. Each `yield` gives the outcome. */
export type Round = (rig: Rig, random: Random, teardown: Teardown) => Trials;
export type Trials = AsyncGenerator<Trial, void, string | undefined>;

/** The outcome of a call that is well framed, and so must be answered. */
export function answerTo(call: Promise<string>): Promise<string> {
  return call.catch((error) => {
    if (error instanceof NfsError) return error.status;
    if (error instanceof RpcRefusal) return 'refused by RPC';
    // Damage can turn a call into another, whose result is then not the one expected.
    if (error instanceof XdrError) return 'another result';
    throw error;
  });
}

/** The outcome of a record, which may also end its connection. */
export async function replyTo(exchange: Promise<Buffer | undefined>): Promise<string> {
  const reply = await exchange;
  if (!reply) return 'closed';
  if (reply.readUInt32BE(8) !== 0) return 'denied';
  const statusAt = 20 + 4 * Math.ceil(reply.readUInt32BE(16) / 4);
  const status = reply.readUInt32BE(statusAt);
  if (status === SYSTEM_ERROR) return 'SERVERFAULT';
  return status === 0 ? 'answered' : 'refused by RPC';
}

const SYSTEM_ERROR = 5;
