/** The active server's answers to copies.proto. */
import type { FileId } from '@weft/cluster';
import { type CopyJobDraft, GrpcRefusal, GrpcStatus } from '@weft/proto';
import { bufferOfBytes } from '@weft/xdr';
import { pathOf } from './namespace/paths.ts';
import type { Offload } from './offload/offloads.ts';
import type { Services } from './services.ts';

export async function listCopies(services: Services): Promise<{ copies: CopyJobDraft[] }> {
  const copies = services.offloads.running.map((offload) => describe(services, offload));
  await services.store.durable();
  return { copies };
}

export async function cancelCopy(services: Services, id: string): Promise<{ copy: CopyJobDraft }> {
  const offload = services.offloads.running.find((each) => idOf(each) === id);
  if (!offload)
    throw new GrpcRefusal(GrpcStatus.NOT_FOUND, `no copy with the ID ${id} is running; 'weft copies' lists them`);
  await services.offloads.cancel(offload, 'administrator');
  return { copy: describe(services, offload) };
}

/** The term and the low half of the serial number. */
function idOf({ id }: Offload): string {
  return bufferOfBytes(id.slice(0, 4) + id.slice(8)).toString('hex');
}

function describe({ store }: Services, offload: Offload): CopyJobDraft {
  const { client, transfer, startedAtMs } = offload;
  const { source, file } = transfer.order;
  const path = (id: FileId): Buffer => bufferOfBytes(pathOf(store, id) ?? '');
  return {
    id: idOf(offload),
    kind: source.file ? 'local' : source.server ? 'remote' : 'pattern',
    clientId: client.id.toString(16).padStart(16, '0'),
    clientAddress: client.address,
    fileId: file,
    path: path(file),
    ...(source.file ? { sourceFileId: source.file, sourcePath: path(source.file) } : { sourceServer: source.server }),
    totalBytes: String(transfer.length),
    copiedBytes: String(transfer.done),
    startedAtMs,
  };
}
