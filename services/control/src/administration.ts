import type { MetadataServer } from '@weft/cluster';
import type { Coordinator } from '@weft/coordinator';
import {
  type ClusterKey,
  type DescribeResponse,
  type GetStatusResponseDraft,
  GrpcConnection,
  GrpcRefusal,
  GrpcStatus,
  grpcCause,
  MetadataService,
  type RecallResponse,
} from '@weft/proto';
import { readMap } from './cluster-records.ts';
import type { Members } from './members.ts';
import { statusOf } from './status.ts';

const DESCRIBE_TIMEOUT_MS = 3000;
const RECALL_TIMEOUT_MS = 45_000;

/** Answers the administration commands, with the help of the active metadata server. */
export class Administration {
  constructor(
    private readonly coordinator: Coordinator,
    private readonly members: Members,
    private readonly settings: { readonly key: ClusterKey; readonly clusterId: string; readonly dataServers: number },
  ) {}

  async status(): Promise<GetStatusResponseDraft> {
    const [map, leader, presentDataServers, presentMetadataServers] = await Promise.all([
      readMap(this.coordinator),
      this.members.leader(),
      this.members.presentDataServers(),
      this.members.presentMetadataServers(),
    ]);
    const description = leader && (await this.describe(leader).catch(() => undefined));
    const { clusterId, dataServers: awaitedDataServers } = this.settings;
    return statusOf({
      clusterId,
      awaitedDataServers,
      map,
      leader,
      description,
      presentDataServers,
      presentMetadataServers,
    });
  }

  async recall(path: Buffer): Promise<RecallResponse> {
    const leader = await this.members.leader();
    if (!leader)
      throw new GrpcRefusal(GrpcStatus.FAILED_PRECONDITION, "no metadata server is active; see 'weft status'");
    try {
      return await GrpcConnection.with(leader.grpcAddress, this.settings.key, (connection) =>
        connection.call<RecallResponse>(RECALL_TIMEOUT_MS, (...rest) =>
          connection.client(MetadataService).Recall({ path }, ...rest),
        ),
      );
    } catch (error) {
      if ((error as { code?: unknown }).code === GrpcStatus.NOT_FOUND)
        throw new GrpcRefusal(GrpcStatus.NOT_FOUND, grpcCause(error));
      const message = `the metadata server did not answer (${grpcCause(error)}); see 'weft status'`;
      throw new GrpcRefusal(GrpcStatus.FAILED_PRECONDITION, message);
    }
  }

  private describe({ grpcAddress }: MetadataServer): Promise<DescribeResponse> {
    return GrpcConnection.with(grpcAddress, this.settings.key, (connection) =>
      connection.call<DescribeResponse>(DESCRIBE_TIMEOUT_MS, (...rest) =>
        connection.client(MetadataService).Describe({}, ...rest),
      ),
    );
  }
}
