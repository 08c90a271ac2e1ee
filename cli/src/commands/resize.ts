import type { GetStatusResponse } from '@weft/proto';
import { SetupError, sleep } from '@weft/runtime';
import { Command } from 'commander';
import { type AdminFlags, adminFlags, ControlClient } from '../control-client.ts';
import { setDraining, untilDrained } from '../draining.ts';
import { addFlags, flag } from '../flags.ts';
import { print } from '../output.ts';
import * as values from '../values.ts';

const RETRY_MS = 500;

interface Flags extends AdminFlags {
  readonly prefix: string;
  readonly controlWait: number;
  readonly bestEffort?: boolean;
  readonly from?: number;
}

interface Member {
  readonly name: string;
  readonly ordinal: number;
  readonly isDraining: boolean;
}

export function resizeCommand(): Command {
  const count = values.integer(1, 256);
  const command = new Command('resize')
    .description('keep the first of a numbered set of data servers in service, and drain the rest')
    .argument('<n>', 'how many stay; their numbers start at 0', count);
  return addFlags(
    command,
    flag('--prefix <prefix>', "what comes before the number in a server's name").makeOptionMandatory(),
    flag('--control-wait <seconds>', 'how long to wait for control', values.integer(0, 86_400)).default(30),
    flag('--best-effort', 'succeed when control cannot be asked, unless --from is more than <n>'),
    flag('--from <n>', 'how many servers the set has now', count),
    ...adminFlags(),
  ).action(async (size: number, flags: Flags) => {
    const reached = await reach(flags).catch((error) => {
      if (!(error instanceof SetupError) || !flags.bestEffort || (flags.from ?? 0) > size) throw error;
      print(`No server is to go, so this goes on without control, and ends no earlier drain: ${error.message}`);
    });
    if (reached) await resize(reached.client, membersOf(reached.status, flags.prefix), size);
  });
}

async function reach(flags: Flags): Promise<{ client: ControlClient; status: GetStatusResponse }> {
  const client = await ControlClient.from(flags);
  for (const giveUpAt = performance.now() + flags.controlWait * 1000; ; await sleep(RETRY_MS)) {
    try {
      return { client, status: await client.status() };
    } catch (error) {
      if (performance.now() >= giveUpAt) throw error;
    }
  }
}

/** A prefix that fits no server is refused, or the command would say of servers full of data that they can go. */
function membersOf({ dataServers }: GetStatusResponse, prefix: string): Member[] {
  const members = dataServers.flatMap(({ server }) => {
    const number = server?.name.startsWith(prefix) ? server.name.slice(prefix.length) : '';
    return server && /^\d+$/.test(number) ? [{ ...server, ordinal: Number(number) }] : [];
  });
  if (members.length > 0 || dataServers.length === 0) return members;
  throw new SetupError(`no data server is named ${prefix} and a number; 'weft status' lists them`);
}

async function resize(client: ControlClient, members: readonly Member[], size: number): Promise<void> {
  const returning = members.filter(({ ordinal, isDraining }) => ordinal < size && isDraining).map(({ name }) => name);
  const leaving = members.filter(({ ordinal }) => ordinal >= size).map(({ name }) => name);
  // These come first, since their room may be needed.
  if (returning.length > 0) {
    await setDraining(client, returning, false);
    print(`In service again: ${returning.join(', ')}.`);
  }
  if (leaving.length === 0) return print('No server has to be drained.');

  await setDraining(client, leaving, true);
  print(`Draining ${leaving.join(', ')}. It goes on without this command, until a resize to the old number.`);
  await untilDrained(client, leaving);
  print(`No data is left on ${leaving.join(', ')}.`);
}
