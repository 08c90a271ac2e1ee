import {
  type ClientReadableStream,
  ClusterKey,
  ControlService,
  type ControlServiceClient,
  type GetStatusResponse,
  GrpcConnection,
  GrpcStatus,
  grpcCause,
} from '@weft/proto';
import { ignore, SetupError } from '@weft/runtime';
import type { Option } from 'commander';
import { controlFlag, dataFlag, keyFileFlag } from './flags.ts';
import { findCluster } from './local-clusters.ts';
import { type ClusterTlsFlags, clusterTlsFlags, clusterTlsOf } from './tls-flags.ts';

export const CALL_TIMEOUT_MS = 15_000;

export interface AdminFlags extends ClusterTlsFlags {
  readonly control?: string[];
  readonly keyFile?: string;
  readonly data?: string;
}

export const adminFlags = (): Option[] => [
  controlFlag(),
  keyFileFlag(),
  ...clusterTlsFlags(),
  dataFlag("the folder of a local 'weft up'"),
];

/** Calls whichever control replica answers first in the list. */
export class ControlClient {
  constructor(
    private readonly addresses: readonly string[],
    private readonly key: ClusterKey,
  ) {}

  static async from(flags: AdminFlags): Promise<ControlClient> {
    const { control, keyFile, data } = flags;
    if (control) {
      if (!keyFile) throw new SetupError("--control needs the cluster's key; add --key-file");
      return new ControlClient(control, await ClusterKey.read(keyFile, { tls: await clusterTlsOf(flags) }));
    }
    const local = await findCluster(data);
    if (!local)
      throw new SetupError("no 'weft up' is running here; start one, or name a cluster with --control and --key-file");
    return new ControlClient([local.control], await ClusterKey.read(keyFile ?? local.keyFile));
  }

  status(): Promise<GetStatusResponse> {
    return this.call((control, connection) =>
      connection.call(CALL_TIMEOUT_MS, (...rest) => control.GetStatus({}, ...rest)),
    );
  }

  /** Once a response has been taken, the call is not made again at another replica. */
  stream<Response>(
    start: (connection: GrpcConnection) => ClientReadableStream<Response>,
    take: (response: Response) => unknown,
  ): Promise<void> {
    return this.call(async (_, connection) => {
      let hasBegun = false;
      try {
        for await (const response of start(connection).on('error', ignore)) {
          hasBegun = true;
          await take(response);
        }
      } catch (error) {
        if (!hasBegun || error instanceof SetupError) throw error;
        throw new SetupError(`the answer broke off (${grpcCause(error)}); see 'weft status', and try again`);
      }
    });
  }

  async call<T>(make: (control: ControlServiceClient, connection: GrpcConnection) => Promise<T>): Promise<T> {
    let failure = '';
    for (const address of this.addresses) {
      let wasReached = false;
      try {
        return await GrpcConnection.with(address, this.key, (connection) => {
          wasReached = true;
          return make(connection.client(ControlService), connection);
        });
      } catch (error) {
        if (error instanceof SetupError) throw error;
        const { code } = error as { code?: unknown };
        if (code === GrpcStatus.NOT_FOUND || code === GrpcStatus.FAILED_PRECONDITION)
          throw new SetupError(grpcCause(error));
        failure = wasReached
          ? `control at ${address} cannot answer (${grpcCause(error)}); check its log, and etcd`
          : `cannot reach control at ${address} (${grpcCause(error)}); start it, or check --control`;
      }
    }
    throw new SetupError(failure);
  }
}
