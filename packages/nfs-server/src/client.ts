import type { CallbackArgs, CallbackName, CallbackResult, ReferringCalls, Result, Status } from '@weft/nfs';
import type { Call, Channel } from '@weft/rpc';
import type { Eventually } from '@weft/runtime';
import type { Bytes } from '@weft/xdr';
import type { CallbackConnection } from './callback-connection.ts';
import type { Answer, CallbackPath } from './callback-path.ts';
import type { Session } from './session.ts';
import type { MachineProtection } from './state-protection.ts';
import { Traffic } from './traffic.ts';

export const LEASE_CHECK_MS = 500;
const MAX_FURTHER_ADDRESSES = 16;

/** Who made a client ID: a Kerberos principal, an AUTH_SYS uid, or undefined for AUTH_NONE. */
export type Principal = string | number | undefined;

export function principalOf({ principal, credential }: Call<Channel>): Principal {
  return principal ?? credential?.uid;
}

/** Who asks for a client ID. */
export type Applicant = Pick<Client, 'owner' | 'verifier' | 'principal' | 'address'>;

export function applicantOf(
  call: Call<Channel>,
  { owner, verifier }: Pick<Applicant, 'owner' | 'verifier'>,
): Applicant {
  return { owner, verifier, principal: principalOf(call), address: call.connection.remote.host };
}

/** Of NFSv4.1 and later, of NFSv4.0, or an NFSv3 host that uses the lock manager. */
export type ClientKind = 'sessions' | 'sessionless' | 'lockHost';

/** One incarnation of an NFS client (RFC 8881 §2.4). */
export class Client {
  isConfirmed = false;
  /** Set when the lease ends or a new incarnation takes over. A request that is still running must not add state then. */
  isGone = false;
  hasFinishedReclaims = false;
  /** At a data server: it has been evicted, so another host may have its name at once. */
  isEvicted = false;
  /** The lease checks that have passed since the client was last heard from. */
  silentChecks = 0;
  /** The delegations that were taken from it, and that it has not yet freed. */
  revokedDelegations = 0;
  /** Its NFSv4.0 requests that have not been answered. */
  runningRequests = 0;
  callbackConnection: CallbackConnection | undefined;
  protection: MachineProtection | undefined;
  /** That of its latest session. */
  minorVersion = 0;
  /** What it says its software is. */
  implementation = '';
  /** Only a metadata server keeps these. */
  readonly traffic = { direct: new Traffic(), throughMds: new Traffic() };
  readonly sessions = new Set<Session>();
  /** The reply cache of CREATE_SESSION, which has one slot (§18.36.4). */
  lastCreation: { readonly sequence: number; readonly result?: Eventually<Result<'CREATE_SESSION'>> } = { sequence: 0 };
  private furtherAddresses: readonly string[] = [];

  constructor(
    readonly id: bigint,
    readonly owner: Bytes,
    readonly verifier: Bytes,
    readonly principal: Principal,
    readonly address: string,
    readonly kind: ClientKind,
  ) {}

  /** The first check may come at once, and is not counted. */
  get idleSeconds(): number {
    return (Math.max(0, this.silentChecks - 1) * LEASE_CHECK_MS) / 1000;
  }

  /** As people know it. */
  get version(): string {
    return this.kind === 'lockHost' ? '3' : `4.${this.minorVersion}`;
  }

  /** The principal that protects its ID, or empty. */
  get machine(): string {
    return this.protection ? String(this.principal) : '';
  }

  get hasBackchannel(): boolean {
    return this.callbackPaths.some((path) => path.isUp);
  }

  isKnownAt(address: string): boolean {
    return address === this.address || this.furtherAddresses.includes(address);
  }

  /** For an address that has shown one of the client's secrets: its verifier, or a session's ID. */
  noteAddress(address: string): void {
    if (this.isKnownAt(address)) return;
    this.furtherAddresses = [address, ...this.furtherAddresses].slice(0, MAX_FURTHER_ADDRESSES);
  }

  /** Resolves to the client's answer, or to undefined when none could be had. */
  async ask<Name extends CallbackName>(
    name: Name,
    args: CallbackArgs<Name>,
    referring: readonly ReferringCalls[] = [],
  ): Promise<Answer<CallbackResult<Name>> | undefined> {
    for (const path of this.callbackPaths) {
      const answer = await path.send(name, args, referring);
      if (answer) return answer as Answer<CallbackResult<Name>>;
    }
    return undefined;
  }

  /** Like `ask`, for a callback that has only a status. */
  async callBack<Name extends CallbackName>(
    name: Name,
    args: CallbackArgs<Name>,
    referring: readonly ReferringCalls[] = [],
  ): Promise<Status | undefined> {
    return (await this.ask(name, args, referring))?.status;
  }

  private get callbackPaths(): CallbackPath[] {
    return this.callbackConnection
      ? [this.callbackConnection]
      : [...this.sessions].map(({ backchannel }) => backchannel);
  }
}
