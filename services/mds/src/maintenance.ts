/** The active server's answers to maintenance.proto. */
import { type Cluster, serverNamed } from '@weft/cluster';
import type { Coordinator } from '@weft/coordinator';
import {
  type BackupResponseDraft,
  type CheckRequest,
  type CheckResponseDraft,
  type ClusterKey,
  GrpcRefusal,
  GrpcStatus,
  type ResponseStream,
} from '@weft/proto';
import { sleep, Teardown } from '@weft/runtime';
import { bufferOfBytes } from '@weft/xdr';
import { writeBackup } from './backup/backup-file.ts';
import { census } from './check/census.ts';
import { CopyReader } from './check/copy-reader.ts';
import { FileCheck } from './check/file-check.ts';
import type { Finding } from './check/finding.ts';
import { checkNamespace } from './check/namespace-check.ts';
import { pathOf } from './namespace/paths.ts';
import type { Services } from './services.ts';
import type { RecordView } from './store/record-view.ts';
import type { Replica } from './store/replica.ts';

const CHECKPOINT_POLL_MS = 50;
const CHECKPOINT_PATIENCE_MS = 30_000;
const FILES_AT_ONCE = 4;
const LINK_CHECK_MS = 1000;

export interface MaintenanceParts {
  readonly cluster: Cluster;
  readonly key: ClusterKey;
  readonly coordinator: Coordinator;
  readonly replica: Replica;
}

export class Maintenance {
  constructor(
    private readonly parts: MaintenanceParts,
    private readonly services: Pick<Services, 'store' | 'servers' | 'cutter' | 'signal'>,
  ) {}

  backUp({ send, signal }: ResponseStream<BackupResponseDraft>): Promise<void> {
    const header = { cluster: this.parts.cluster, map: this.services.servers.map, takenAtMs: Date.now() };
    return this.withCurrentView(signal, (view) => writeBackup(header, view, (data) => send({ data })));
  }

  check(request: CheckRequest, stream: ResponseStream<CheckResponseDraft>): Promise<void> {
    const { store, servers, cutter } = this.services;
    if (request.prefer !== '' && !serverNamed(servers.map, request.prefer))
      throw new GrpcRefusal(
        GrpcStatus.NOT_FOUND,
        `no data server is named ${request.prefer}; 'weft status' lists them`,
      );
    const counts = { files: 0, readBytes: 0 };
    const report = async (findings: readonly Finding[]): Promise<void> => {
      const named = findings.map(({ file, servers, ...rest }) => ({
        ...rest,
        fileId: file,
        servers: [...servers],
        path: bufferOfBytes(pathOf(store, file) ?? ''),
      }));
      await store.durable();
      await stream.send({ ...counts, findings: named });
    };

    return Teardown.around(async (teardown) => {
      await servers.untilReattached();
      teardown.defer(() => reader.dropLost());
      const signal = teardown.signal(AbortSignal.any([stream.signal, this.services.signal]));
      const reader = new CopyReader(servers, this.parts.key, signal);
      teardown.every(LINK_CHECK_MS, () => reader.dropLost());
      await this.withCurrentView(signal, async (view) => {
        for await (const finding of checkNamespace(view)) await report([finding]);
      });

      const parts = { store, cutter, striping: servers.striping, reader, request };
      for await (const files of census(store, reader.copies())) {
        const queue = files.entries();
        const work = async (): Promise<void> => {
          for (const [file, sighted] of queue) {
            const check = new FileCheck(parts, file, sighted);
            await check.run();
            counts.files++;
            counts.readBytes += check.readBytes;
            if (check.findings.length > 0) await report(check.findings);
          }
        };
        await Promise.all(Array.from({ length: FILES_AT_ONCE }, work));
        signal.throwIfAborted();
        await report([]);
      }
    });
  }

  /** The view has every change that was acknowledged before this call, and stays as it is. */
  private async withCurrentView(signal: AbortSignal, read: (view: RecordView) => Promise<void>): Promise<void> {
    const { coordinator, replica } = this.parts;
    const { last } = await coordinator.journalBounds();
    const deadline = performance.now() + CHECKPOINT_PATIENCE_MS;
    while (replica.applied < last) {
      if (performance.now() > deadline) throw new Error('the metadata server cannot write to its disk');
      await sleep(CHECKPOINT_POLL_MS);
      signal.throwIfAborted();
    }
    await replica.frozen(read);
  }
}
