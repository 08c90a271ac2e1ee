import { Command } from 'commander';
import { type AdminFlags, adminFlags, CALL_TIMEOUT_MS, ControlClient } from '../control-client.ts';
import { addFlags } from '../flags.ts';
import { print } from '../output.ts';
import * as values from '../values.ts';

export function replicasCommand(): Command {
  const command = new Command('replicas')
    .description('change how many copies of the data a running cluster keeps')
    .argument('<n>', 'from 1 to 3', values.replicas);
  return addFlags(command, ...adminFlags()).action(async (copies: number, flags: AdminFlags) => {
    const client = await ControlClient.from(flags);
    await client.call((control, connection) =>
      connection.call(CALL_TIMEOUT_MS, (...rest) => control.SetCopies({ copies }, ...rest)),
    );
    print(
      `The cluster now keeps ${copies} ${copies === 1 ? 'copy' : 'copies'} of the data; 'weft status' shows the progress.`,
    );
  });
}
