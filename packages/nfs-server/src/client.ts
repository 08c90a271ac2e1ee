import type { CallbackArgs, CallbackName, ReferringCalls, Result, Status } from '@weft/nfs';
import type { Credential } from '@weft/rpc';
import type { Eventually } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { Session } from './session.ts';
import { Traffic } from './traffic.ts';

export const LEASE_CHECK_MS = 500;

/** Who made a client ID: a uid, or undefined for AUTH_NONE. */
export type Principal = number | undefined;

export function principalOf(credential: Credential): Principal {
  return credential?.uid;
}

/** One incarnation of an NFS client (RFC 8881 §2.4). */
export class Client {
  isConfirmed = false;
  /** Set when the lease ends or a new incarnation takes over. A request that is still running must not add state then. */
  isGone = false;
  hasFinishedReclaims = false;
  /** The lease checks that have passed since the client was last heard from. */
  silentChecks = 0;
  /** That of its latest session. */
  minorVersion = 1;
  /** What it says its software is. */
  implementation = '';
  /** Only a metadata server keeps these. */
  readonly traffic = { direct: new Traffic(), throughMds: new Traffic() };
  readonly sessions = new Set<Session>();
  /** The reply cache of CREATE_SESSION, which has one slot (§18.36.4). */
  lastCreation: { readonly sequence: number; readonly result?: Eventually<Result<'CREATE_SESSION'>> } = { sequence: 0 };

  constructor(
    readonly id: bigint,
    readonly owner: Bytes,
    readonly verifier: Bytes,
    readonly principal: Principal,
    readonly address: string,
  ) {}

  /** The first check may come at once, and is not counted. */
  get idleSeconds(): number {
    return (Math.max(0, this.silentChecks - 1) * LEASE_CHECK_MS) / 1000;
  }

  get hasBackchannel(): boolean {
    return [...this.sessions].some((session) => session.backchannel.isUp);
  }

  /** Resolves to the client's answer, or to undefined when none could be had. */
  async callBack<Name extends CallbackName>(
    name: Name,
    args: CallbackArgs<Name>,
    referring: readonly ReferringCalls[] = [],
  ): Promise<Status | undefined> {
    for (const { backchannel } of [...this.sessions]) {
      const answer = await backchannel.send(name, args, referring);
      if (answer !== undefined) return answer;
    }
    return undefined;
  }
}
