import { type ClusterMap, type MetadataServer, serverNamed } from '@weft/cluster';
import {
  type CancelCopyResponse,
  type ClientReadableStream,
  ClientService,
  type ClusterKey,
  CopyService,
  type DescribeResponse,
  type EvictClientResponse,
  GrpcConnection,
  GrpcRefusal,
  GrpcStatus,
  grpcCause,
  type ListClientsRequestDraft,
  type ListClientsResponse,
  type ListCopiesResponse,
  MaintenanceService,
  type MaintenanceServiceClient,
  MetadataService,
  type RecallResponse,
  ReferralService,
  type ReferralServiceHandlers,
  type ResponseStream,
  unaryHandler,
} from '@weft/proto';
import { ignore, whenAborted } from '@weft/runtime';
import { Refused } from './map/plan.ts';
import { requireRoomToDrain, withCopies, withDraining } from './map/requests.ts';
import type { MapKeeper } from './map-keeper.ts';
import type { Members } from './members.ts';
import { describe } from './metadata-client.ts';
import { type Observation, type Status, statusOf } from './status.ts';

/** For calls that wait for clients to be fenced. */
const FENCE_TIMEOUT_MS = 45_000;
const LIST_TIMEOUT_MS = 5000;
const NO_LEADER = "no metadata server is active; see 'weft status'";

/** Answers the administration commands, with the help of the active metadata server. */
export class Administration {
  constructor(
    private readonly maps: MapKeeper,
    private readonly members: Members,
    private readonly settings: { readonly key: ClusterKey; readonly clusterId: string },
  ) {}

  async status(): Promise<Status> {
    return statusOf(await this.observe());
  }

  async observe(): Promise<Observation> {
    const [leader, present] = await Promise.all([this.members.leader(), this.members.presentMetadataServers()]);
    const servers = new Map([...(leader ? [leader] : []), ...present].map((server) => [server.grpcAddress, server]));
    const metadataServers = await Promise.all(
      [...servers.values()].map(async (server) => ({
        server,
        isPresent: present.some(({ grpcAddress }) => grpcAddress === server.grpcAddress),
        description: await this.describe(server),
      })),
    );
    const [map, presentDataServers] = await Promise.all([this.maps.read(), this.members.presentDataServers()]);
    const { clusterId } = this.settings;
    return {
      clusterId,
      awaitedDataServers: this.maps.policy.dataServers,
      map,
      presentDataServers,
      metadataServers,
    };
  }

  async drain(names: readonly string[], cancel: boolean): Promise<object> {
    const leader = cancel ? undefined : await this.members.leader();
    const description = leader && (await this.describe(leader));
    return this.change((map) => {
      const changed = names.reduce((each, name) => withDraining(each, name, !cancel), map);
      const isUnderWay = names.every((name) => serverNamed(map, name)?.isDraining);
      // Until the slots are placed there is nothing to move, and no metadata server serves.
      if (cancel || isUnderWay || map.placements.length === 0) return changed;
      if (description?.role !== 'active') throw new Refused(NO_LEADER);
      requireRoomToDrain(changed, names.join(', '), description.dataServers);
      return changed;
    });
  }

  setCopies(copies: number): Promise<object> {
    return this.change((map, nowMs) => withCopies(map, copies, this.maps.policy, nowMs));
  }

  recall(path: Buffer): Promise<RecallResponse> {
    return this.atLeader((connection) =>
      connection.call<RecallResponse>(FENCE_TIMEOUT_MS, (...rest) =>
        connection.client(MetadataService).Recall({ path }, ...rest),
      ),
    );
  }

  listClients(request: ListClientsRequestDraft): Promise<ListClientsResponse> {
    return this.atLeader((connection) =>
      connection.call(LIST_TIMEOUT_MS, (...rest) => connection.client(ClientService).ListClients(request, ...rest)),
    );
  }

  evictClient(id: string): Promise<EvictClientResponse> {
    return this.atLeader((connection) =>
      connection.call(FENCE_TIMEOUT_MS, (...rest) => connection.client(ClientService).EvictClient({ id }, ...rest)),
    );
  }

  listCopies(): Promise<ListCopiesResponse> {
    return this.atLeader((connection) =>
      connection.call(LIST_TIMEOUT_MS, (...rest) => connection.client(CopyService).ListCopies({}, ...rest)),
    );
  }

  cancelCopy(id: string): Promise<CancelCopyResponse> {
    return this.atLeader((connection) =>
      connection.call(FENCE_TIMEOUT_MS, (...rest) => connection.client(CopyService).CancelCopy({ id }, ...rest)),
    );
  }

  /** Passes each call on to the active metadata server. */
  get referrals(): ReferralServiceHandlers {
    const relayed = (method: 'ListReferrals' | 'SetReferral' | 'RemoveReferral') =>
      unaryHandler((request: object) =>
        this.atLeader((connection) =>
          connection.call<object>(LIST_TIMEOUT_MS, (...rest) =>
            connection.client(ReferralService)[method as 'ListReferrals'](request, ...rest),
          ),
        ),
      );
    return {
      ListReferrals: relayed('ListReferrals'),
      SetReferral: relayed('SetReferral'),
      RemoveReferral: relayed('RemoveReferral'),
    };
  }

  /** Makes a streaming call to the active metadata server, and passes its responses on. */
  relay<Response>(
    start: (mds: MaintenanceServiceClient, proof: GrpcConnection['metadata']) => ClientReadableStream<Response>,
    { send, signal }: ResponseStream<Response>,
  ): Promise<void> {
    return this.atLeader(async (connection) => {
      const call = start(connection.client(MaintenanceService), connection.metadata).on('error', ignore);
      void whenAborted(signal).then(() => call.cancel());
      for await (const response of call) await send(response);
    });
  }

  private async atLeader<T>(use: (connection: GrpcConnection) => Promise<T>): Promise<T> {
    const leader = await this.leader();
    try {
      return await GrpcConnection.with(leader.grpcAddress, this.settings.key, use);
    } catch (error) {
      const { code } = error as { code?: unknown };
      if (code === GrpcStatus.NOT_FOUND || code === GrpcStatus.FAILED_PRECONDITION)
        throw new GrpcRefusal(code, grpcCause(error));
      const message = `the metadata server did not answer (${grpcCause(error)}); see 'weft status'`;
      throw new GrpcRefusal(GrpcStatus.FAILED_PRECONDITION, message);
    }
  }

  private async leader(): Promise<MetadataServer> {
    const leader = await this.members.leader();
    if (!leader) throw new GrpcRefusal(GrpcStatus.FAILED_PRECONDITION, NO_LEADER);
    return leader;
  }

  private describe({ grpcAddress }: MetadataServer): Promise<DescribeResponse | undefined> {
    return GrpcConnection.with(grpcAddress, this.settings.key, describe).catch(() => undefined);
  }

  private async change(change: (map: ClusterMap, nowMs: number) => ClusterMap): Promise<object> {
    await this.maps.update(change).catch((error) => {
      throw error instanceof Refused ? new GrpcRefusal(GrpcStatus.FAILED_PRECONDITION, error.message) : error;
    });
    return {};
  }
}
