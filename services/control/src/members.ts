import { type Cluster, type DataServer, type MetadataServer, metadataServerRecord, RecordType } from '@weft/cluster';
import { type Coordinator, LEADER_KEY } from '@weft/coordinator';
import {
  GrpcRefusal,
  GrpcStatus,
  grpcStatusOf,
  type JoinRequest,
  type JoinResponseDraft,
  type ServerWritableStream,
} from '@weft/proto';
import { parseEndpoint, type ServiceHost, sleep } from '@weft/runtime';
import { Refused } from './map/plan.ts';
import { withServer } from './map/requests.ts';
import type { MapKeeper } from './map-keeper.ts';

const PRESENT_DATA_SERVERS = 'present/ds/';
const PRESENT_METADATA_SERVERS = 'present/mds/';
const RIVAL_PATIENCE_MS = 10_000;
const RIVAL_CHECK_MS = 250;
const dataServerRecord = new RecordType<DataServer>('the record of a data server');

type JoinCall = ServerWritableStream<JoinRequest, JoinResponseDraft>;

/** The servers that have joined. Presence is kept in the coordinator, so that every control replica sees all of it. */
export class Members {
  private readonly calls = new Set<JoinCall>();
  private news: { activeMds?: MetadataServer; activeMdsRevision?: number; metadataServers?: MetadataServer[] } = {};

  constructor(
    private readonly coordinator: Coordinator,
    private readonly cluster: Cluster,
    private readonly maps: MapKeeper,
    private readonly host: ServiceHost,
  ) {
    coordinator.watch(LEADER_KEY, host.signal, ([leader]) => {
      this.spread({
        activeMds: leader && metadataServerRecord.decode(leader.value),
        activeMdsRevision: leader?.revision,
      });
    });
    coordinator.watch(PRESENT_METADATA_SERVERS, host.signal, (entries) => {
      this.spread({ metadataServers: entries.map(({ value }) => metadataServerRecord.decode(value)) });
    });
  }

  /** The gRPC address of the leader, or empty. */
  get activeMds(): string {
    return this.news.activeMds?.grpcAddress ?? '';
  }

  async join(call: JoinCall): Promise<void> {
    const presence = new AbortController();
    call.once('cancelled', () => {
      presence.abort();
      this.calls.delete(call);
    });
    try {
      const { key, value } = await this.admit(call.request);
      if (presence.signal.aborted) return;
      this.coordinator.announce(key, value, presence.signal);
      this.calls.add(call);
      this.inform(call);
    } catch (error) {
      const isRefusal = error instanceof Refused;
      call.emit(
        'error',
        grpcStatusOf(isRefusal ? new GrpcRefusal(GrpcStatus.FAILED_PRECONDITION, error.message) : error),
      );
    }
  }

  async presentDataServers(): Promise<DataServer[]> {
    return (await this.coordinator.list(PRESENT_DATA_SERVERS)).map(({ value }) => dataServerRecord.decode(value));
  }

  async presentMetadataServers(): Promise<MetadataServer[]> {
    return (await this.coordinator.list(PRESENT_METADATA_SERVERS)).map(({ value }) =>
      metadataServerRecord.decode(value),
    );
  }

  async leader(): Promise<MetadataServer | undefined> {
    const entry = await this.coordinator.get(LEADER_KEY);
    return entry && metadataServerRecord.decode(entry.value);
  }

  /** Returns the entry that shows the member to be present. */
  private async admit({ clusterId, dataServer, metadataServer }: JoinRequest): Promise<{ key: string; value: Buffer }> {
    if (clusterId !== '' && clusterId !== this.cluster.id) {
      throw new Refused(
        `this server's folder belongs to cluster ${clusterId}, and control runs cluster ${this.cluster.id}; check --data and --control`,
      );
    }
    if (metadataServer) {
      requireAddresses(metadataServer.nfsAddress, metadataServer.grpcAddress);
      const key = PRESENT_METADATA_SERVERS + metadataServer.grpcAddress;
      return { key, value: metadataServerRecord.encode(metadataServer) };
    }
    if (!dataServer?.name || !dataServer.storeId) throw new Refused('the request names no server');
    requireAddresses(dataServer.nfsAddress, dataServer.peerAddress);
    // An emptied disk that can never be admitted is told so first.
    withServer(await this.maps.read(), dataServer, Date.now());
    await this.requireNoRival(dataServer);
    const hasChanged = await this.maps.update((map, nowMs) => withServer(map, dataServer, nowMs));
    if (hasChanged)
      this.host.log.info({ server: dataServer.name, address: dataServer.nfsAddress }, 'a data server joined');
    return { key: PRESENT_DATA_SERVERS + dataServer.name, value: dataServerRecord.encode(dataServer) };
  }

  /** A rival may be this server's last run, on the disk that it had then, so its presence is given time to end. */
  private async requireNoRival({ name, storeId }: DataServer): Promise<void> {
    const deadline = performance.now() + RIVAL_PATIENCE_MS;
    for (;;) {
      const rival = (await this.presentDataServers()).find((other) => other.name === name && other.storeId !== storeId);
      if (!rival) return;
      if (performance.now() > deadline) {
        throw new Refused(
          `a data server named ${name} is running at ${rival.nfsAddress}, on another folder; stop it, or give this one another --name`,
        );
      }
      await sleep(RIVAL_CHECK_MS);
    }
  }

  private spread(news: Members['news']): void {
    this.news = { ...this.news, ...news };
    for (const call of this.calls) this.inform(call);
  }

  private inform(call: JoinCall): void {
    call.write({ cluster: this.cluster, ...this.news });
  }
}

function requireAddresses(...addresses: string[]): void {
  const bad = addresses.find((address) => !parseEndpoint(address, 0));
  if (bad !== undefined) throw new Refused(`'${bad}' is not a host and a port`);
}
