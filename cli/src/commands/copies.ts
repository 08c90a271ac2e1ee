import { type CancelCopyResponse, type CopyJob, CopyService, type ListCopiesResponse } from '@weft/proto';
import { formatBytes, formatDuration, formatShare } from '@weft/runtime';
import { Command } from 'commander';
import { type AdminFlags, adminFlags, CALL_TIMEOUT_MS, ControlClient } from '../control-client.ts';
import { addFlags, flag, jsonFlag } from '../flags.ts';
import { formatTable, print, printJson } from '../output.ts';
import { namedFile, nameOf } from '../paths.ts';
import { hexId } from '../values.ts';

const CANCEL_TIMEOUT_MS = 60_000;

interface Flags extends AdminFlags {
  readonly cancel?: string;
  readonly json?: boolean;
}

export function copiesCommand(): Command {
  return addFlags(
    new Command('copies').description('list the copies that the cluster is making for clients, or cancel one'),
    flag(
      '--cancel <id>',
      'stop a copy; the program that asked for it gets an I/O error',
      hexId("'weft copies' shows as its ID"),
    ),
    ...adminFlags(),
    jsonFlag(),
  ).action(async (flags: Flags) => {
    const control = await ControlClient.from(flags);
    await (flags.cancel === undefined ? list(control, flags) : cancel(control, flags.cancel, flags));
  });
}

async function list(control: ControlClient, { json }: Flags): Promise<void> {
  const response = await control.call((_, connection) =>
    connection.call<ListCopiesResponse>(CALL_TIMEOUT_MS, (...rest) =>
      connection.client(CopyService).ListCopies({}, ...rest),
    ),
  );
  const copies = response.copies.map(publicForm);
  if (json) return printJson({ copies });
  const rows = copies.map(({ id, client, source, sourceServer, target, totalBytes, copiedBytes, startedAt }) => [
    ...[
      id,
      client.address,
      source ? nameOf(source) : (sourceServer ?? 'a pattern'),
      nameOf(target),
      formatBytes(totalBytes),
    ],
    ...[formatShare(copiedBytes / totalBytes), formatDuration(Math.max(0, Date.now() - startedAt.getTime()) / 1000)],
  ]);
  print(
    rows.length === 0
      ? 'No copy is running.'
      : formatTable([['ID', 'CLIENT', 'FROM', 'TO', 'SIZE', 'DONE', 'TIME'], ...rows]),
  );
}

async function cancel(control: ControlClient, id: string, { json }: Flags): Promise<void> {
  const response = await control.call((_, connection) =>
    connection.call<CancelCopyResponse>(CANCEL_TIMEOUT_MS, (...rest) =>
      connection.client(CopyService).CancelCopy({ id }, ...rest),
    ),
  );
  const cancelled = publicForm(response.copy as CopyJob);
  if (json) printJson({ cancelled });
  else print(`Cancelled the copy to ${nameOf(cancelled.target)} after ${formatBytes(cancelled.copiedBytes)}.`);
}

/** The JSON output. */
function publicForm(copy: CopyJob) {
  const { id, kind } = copy;
  return {
    id,
    kind,
    client: { id: copy.clientId, address: copy.clientAddress },
    source: kind === 'local' ? namedFile(copy.sourcePath, Number(copy.sourceFileId)) : null,
    sourceServer: copy.sourceServer || null,
    target: namedFile(copy.path, Number(copy.fileId)),
    totalBytes: Number(copy.totalBytes),
    copiedBytes: Number(copy.copiedBytes),
    startedAt: new Date(copy.startedAtMs),
  };
}
