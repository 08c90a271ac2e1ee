import { formatDuration, ignore, SetupError, sleep } from '@weft/runtime';
import { Command } from 'commander';
import { type AdminFlags, adminFlags, CALL_TIMEOUT_MS, ControlClient } from '../control-client.ts';
import { addFlags, flag } from '../flags.ts';
import { print } from '../output.ts';

const POLL_MS = 500;
const BAR_WIDTH = 30;

export function drainCommand(): Command {
  return addFlags(
    new Command('drain').description("move a data server's copies to the others").argument('<name>', 'the data server'),
    flag('--cancel', 'put the server back in service'),
    flag('--detach', 'return at once; the drain goes on by itself'),
    ...adminFlags(),
  ).action(async (name: string, flags: AdminFlags & { cancel?: boolean; detach?: boolean }) => {
    const { cancel = false } = flags;
    const client = await ControlClient.from(flags);
    await client.call((control, connection) =>
      connection.call(CALL_TIMEOUT_MS, (...rest) => control.Drain({ name, cancel }, ...rest)),
    );
    if (cancel) return print(`${name} is in service, and takes its share of the slots again.`);
    print(`Draining ${name}. It goes on without this command; 'weft drain --cancel ${name}' stops it.`);
    if (flags.detach) return;
    await follow(client, name);
    print(`${name} holds no data, and can be stopped.`);
  });
}

/** It outlasts a restart of control, as the drain does. */
async function follow(client: ControlClient, name: string): Promise<void> {
  const bar = new ProgressBar();
  for (let total = 0; ; await sleep(POLL_MS)) {
    const status = await client.status().catch(ignore);
    if (!status) continue;
    const entry = status.dataServers.find(({ server }) => server?.name === name);
    if (!entry || entry.state === 'drained') return bar.finish();
    if (!entry.server?.isDraining) throw new SetupError(`the drain of ${name} was cancelled`);
    total = Math.max(total, entry.copiesToMove);
    const estimate = status.secondsLeft > 0 ? `about ${formatDuration(status.secondsLeft)} to go` : '';
    bar.show(
      total === 0 ? 1 : 1 - entry.copiesToMove / total,
      status.health === 'rebalancing' ? estimate : status.reason,
    );
  }
}

/** One line that is redrawn on a terminal, and a line for each tenth elsewhere. */
class ProgressBar {
  private tenthsShown = -1;

  show(fraction: number, note: string): void {
    const filled = Math.floor(fraction * BAR_WIDTH);
    const line = `[${'#'.repeat(filled).padEnd(BAR_WIDTH, '.')}] ${Math.floor(fraction * 100)}% ${note}`.trimEnd();
    const tenths = Math.floor(fraction * 10);
    if (process.stdout.isTTY) process.stdout.write(`\r${line.slice(0, process.stdout.columns - 1)}\x1b[K`);
    else if (tenths > this.tenthsShown) print(line);
    this.tenthsShown = Math.max(tenths, this.tenthsShown);
  }

  finish(): void {
    this.show(1, '');
    if (process.stdout.isTTY) print('');
  }
}
