import {
  type ClusterKey,
  ControlService,
  GrpcConnection,
  GrpcStatus,
  grpcCause,
  type JoinRequestDraft,
  type JoinResponse,
} from '@weft/proto';
import { ignore, type ServiceHost, SetupError, sleep, throttledWarning } from '@weft/runtime';

const RETRY_MS = 250;

export interface Membership {
  /** The control replicas, tried in turn. */
  readonly control: readonly string[];
  readonly key: ClusterKey;
  request(): JoinRequestDraft;
  /** The next response is not read until this has finished. */
  onResponse(response: JoinResponse): void | Promise<void>;
}

/**
 * Keeps a server joined to control until `signal` aborts. A refusal or a wrong key ends it with a `SetupError`, but
 * only at first: a server that has been admitted goes on serving whatever becomes of control.
 */
export async function stayJoined(membership: Membership, { log, signal }: ServiceHost): Promise<void> {
  const warn = throttledWarning(log);
  let wasAdmitted = false;
  for (let attempt = 0; !signal.aborted; attempt++) {
    const address = membership.control[attempt % membership.control.length] as string;
    try {
      await GrpcConnection.with(address, membership.key, async (connection) => {
        if (signal.aborted) return;
        const call = connection.client(ControlService).Join(membership.request(), connection.metadata);
        const cancel = (): void => call.cancel();
        signal.addEventListener('abort', cancel);
        try {
          for await (const response of call) {
            await membership.onResponse(response);
            wasAdmitted = true;
          }
        } finally {
          signal.removeEventListener('abort', cancel);
          call.on('error', ignore).cancel();
        }
      });
    } catch (error) {
      if (signal.aborted) return;
      if (!wasAdmitted && error instanceof SetupError) throw error;
      const isRefusal = (error as { code?: unknown }).code === GrpcStatus.FAILED_PRECONDITION;
      if (!wasAdmitted && isRefusal) throw new SetupError(grpcCause(error));
      warn(
        {},
        `waiting for control at ${address} (${grpcCause(error)}); start 'weft control' there, or check --control`,
      );
    }
    await sleep(RETRY_MS, signal);
  }
}
