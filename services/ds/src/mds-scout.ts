import {
  type ClusterKey,
  type DescribeResponse,
  GrpcConnection,
  type JoinResponse,
  MetadataService,
} from '@weft/proto';
import { ignore, sleep } from '@weft/runtime';
import type { MdsLink } from './mds-link.ts';

const CHECK_MS = 500;
const ASK_TIMEOUT_MS = 2000;
const MAX_ADDRESSES = 16;

/**
 * Points the link at the active metadata server: by what control says, and by asking them all when control cannot say.
 * A wrong guess is harmless, since only the leader gives leases.
 */
export class MdsScout {
  private addresses: string[] = [];
  private election = '';
  private readonly asking = new Set<string>();

  constructor(
    private readonly link: MdsLink,
    private readonly key: ClusterKey,
  ) {}

  hear({ activeMds, activeMdsRevision, metadataServers }: JoinResponse): void {
    // Earlier addresses are kept, because a control that has just started has yet to hear from every server.
    const addresses = metadataServers.map(({ grpcAddress }) => grpcAddress);
    this.addresses = [...new Set([...addresses, ...this.addresses])].slice(0, MAX_ADDRESSES);
    // A control that is cut off from etcd repeats an election that may be long over.
    const election = `${activeMdsRevision} ${activeMds?.grpcAddress}`;
    if (activeMds && election !== this.election) this.link.follow(activeMds.grpcAddress);
    this.election = election;
  }

  async run(signal: AbortSignal): Promise<void> {
    for (let wasLeased = true; !signal.aborted; await sleep(CHECK_MS, signal)) {
      const isLeased = this.link.leased !== undefined;
      if (!isLeased && !wasLeased && this.addresses.length > 1)
        for (const address of this.addresses) void this.ask(address);
      wasLeased = isLeased;
    }
  }

  private async ask(address: string): Promise<void> {
    if (this.asking.has(address)) return;
    this.asking.add(address);
    const description = await GrpcConnection.with(address, this.key, (connection) =>
      connection.call<DescribeResponse>(ASK_TIMEOUT_MS, (...rest) =>
        connection.client(MetadataService).Describe({}, ...rest),
      ),
    ).catch(ignore);
    this.asking.delete(address);
    if (description?.role === 'active' && !this.link.leased) this.link.follow(address);
  }
}
