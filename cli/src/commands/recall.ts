import type { RecallResponse } from '@weft/proto';
import { Command } from 'commander';
import { type AdminFlags, adminFlags, ControlClient } from '../control-client.ts';
import { addFlags, jsonFlag } from '../flags.ts';
import { formatTable, print, printJson } from '../output.ts';

const TIMEOUT_MS = 60_000;

export function recallCommand(): Command {
  const command = new Command('recall')
    .description("take back one file's layouts")
    .argument('<path>', "the file, from the cluster's root");
  return addFlags(command, ...adminFlags(), jsonFlag()).action(
    async (path: string, flags: AdminFlags & { json?: boolean }) => {
      const client = await ControlClient.from(flags);
      const response = await client.call((control, connection) =>
        connection.call<RecallResponse>(TIMEOUT_MS, (...rest) => control.Recall({ path: Buffer.from(path) }, ...rest)),
      );
      const layouts = response.layouts.map(({ client, answer, outcome }) => ({
        client,
        answer: answer || null,
        outcome,
      }));
      const rows = layouts.map(({ client, answer, outcome }) => [client, answer ?? 'none', outcome]);
      if (flags.json) printJson({ path, layouts });
      else
        print(
          rows.length === 0
            ? `No client holds a layout on ${path}.`
            : formatTable([['CLIENT', 'ANSWER', 'LAYOUT'], ...rows]),
        );
    },
  );
}
