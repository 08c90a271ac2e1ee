import { Command } from 'commander';
import { type AdminFlags, adminFlags, ControlClient } from '../control-client.ts';
import { setDraining, untilDrained } from '../draining.ts';
import { addFlags, flag } from '../flags.ts';
import { print } from '../output.ts';

export function drainCommand(): Command {
  return addFlags(
    new Command('drain').description("move a data server's copies to the others").argument('<name>', 'the data server'),
    flag('--cancel', 'put the server back in service'),
    flag('--detach', 'return at once; the drain goes on by itself'),
    ...adminFlags(),
  ).action(async (name: string, flags: AdminFlags & { cancel?: boolean; detach?: boolean }) => {
    const client = await ControlClient.from(flags);
    await setDraining(client, [name], !flags.cancel);
    if (flags.cancel) return print(`${name} is in service, and takes its share of the slots again.`);
    print(`Draining ${name}. It goes on without this command; 'weft drain --cancel ${name}' stops it.`);
    if (flags.detach) return;
    await untilDrained(client, [name]);
    print(`${name} holds no data, and can be stopped.`);
  });
}
