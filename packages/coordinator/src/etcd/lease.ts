import { ignore } from '@weft/runtime';
import { EtcdLeaseInvalidError, type ILeaseKeepAliveResponse } from 'etcd3';
import type { Connection } from './connection.ts';

/** Short enough that a member that hangs is passed over before the lease runs out. */
export const RENEWAL_BUDGET_MS = 2000;

export interface Renewal {
  /** On the monotonic clock. Counted from before the request, so etcd's own count ends later. */
  readonly expiresAt: number;
  /** The term of the etcd leader that granted it. */
  readonly raftTerm: string;
}

/** etcd3's lease gives up by its own clock and hides when a renewal was sent, so this one uses the plain calls. */
export class Lease {
  private constructor(
    private readonly etcd: Connection,
    readonly id: string,
  ) {}

  static async grant(etcd: Connection, seconds: number): Promise<Lease> {
    const { ID } = await etcd.call((client, options) => client.leaseClient.leaseGrant({ TTL: seconds }, options));
    return new Lease(etcd, ID);
  }

  /** Undefined when etcd says that the lease is gone. */
  async renew(): Promise<Renewal | undefined> {
    const sentAt = performance.now();
    const { TTL, header } = await this.etcd.call(async (client, options) => {
      const stream = await client.leaseClient.leaseKeepAlive(options);
      return new Promise<ILeaseKeepAliveResponse>((resolve, reject) => {
        stream.on('data', resolve).on('error', reject);
        stream.on('status', ({ details }) => reject(new Error(`the renewal got no answer: ${details}`)));
        stream.write({ ID: this.id });
      }).finally(() => stream.end());
    }, RENEWAL_BUDGET_MS);
    return Number(TTL) > 0 ? { expiresAt: sentAt + Number(TTL) * 1000, raftTerm: header.raft_term } : undefined;
  }

  /** Deletes the lease's keys. When etcd is away they are left to lapse. */
  async revoke(): Promise<void> {
    await this.etcd
      .call(
        (client, options) => client.leaseClient.leaseRevoke({ ID: this.id }, options).catch(unlessGone),
        RENEWAL_BUDGET_MS,
      )
      .catch(ignore);
  }
}

function unlessGone(error: unknown): void {
  if (!(error instanceof EtcdLeaseInvalidError)) throw error;
}
