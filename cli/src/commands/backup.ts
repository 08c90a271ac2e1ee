import { once } from 'node:events';
import { open, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { readBackup } from '@weft/mds';
import { type BackupResponse, MaintenanceService } from '@weft/proto';
import { errorMessage, formatBytes, SetupError, syncDirectory } from '@weft/runtime';
import { Command } from 'commander';
import { type AdminFlags, adminFlags, ControlClient } from '../control-client.ts';
import { addFlags } from '../flags.ts';
import { print } from '../output.ts';
import * as values from '../values.ts';

export function backupCommand(): Command {
  const command = new Command('backup')
    .description('save the metadata of a running cluster; file data is not included')
    .argument('<file>', 'where to save it, or - for standard output', values.path);
  return addFlags(command, ...adminFlags()).action(async (path: string, flags: AdminFlags) => {
    const client = await ControlClient.from(flags);
    const chunks = (take: (data: Buffer) => Promise<unknown>): Promise<void> =>
      client.stream<BackupResponse>(
        (connection) => connection.client(MaintenanceService).Backup({}, connection.metadata),
        ({ data }) => take(data),
      );
    if (path !== '-') return save(path, chunks);
    if (process.stdout.isTTY) throw new SetupError('a backup is not text; name a file, or redirect the output');
    await chunks(async (data) => process.stdout.write(data) || once(process.stdout, 'drain'));
  });
}

/** An earlier backup of that name stays until the new one is durable and has been read back. */
async function save(path: string, chunks: (take: (data: Buffer) => Promise<unknown>) => Promise<void>): Promise<void> {
  const draft = `${path}.${process.pid}.partial`;
  const explain = (error: unknown): never => {
    throw new SetupError(`cannot write ${path} (${errorMessage(error)})`);
  };
  // It holds the key of filehandles.
  const file = await open(draft, 'wx', 0o600).catch(explain);
  try {
    await chunks((data) => file.appendFile(data).catch(explain));
    await file.sync().catch(explain);
    const { cluster } = await readBackup(draft);
    await rename(draft, path).catch(explain);
    await syncDirectory(dirname(path));
    print(`Saved the metadata of cluster ${cluster.id} to ${path} (${formatBytes((await file.stat()).size)}).`);
  } finally {
    await file.close();
    await rm(draft, { force: true });
  }
}
