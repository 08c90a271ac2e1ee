/** What `weft drain` and `weft resize` share. */
import { formatDuration, ignore, SetupError, sleep } from '@weft/runtime';
import { CALL_TIMEOUT_MS, type ControlClient } from './control-client.ts';
import { print } from './output.ts';

const POLL_MS = 500;
const BAR_WIDTH = 30;

export async function setDraining(client: ControlClient, names: string[], isDraining: boolean): Promise<void> {
  await client.call((control, connection) =>
    connection.call(CALL_TIMEOUT_MS, (...rest) => control.Drain({ names, cancel: !isDraining }, ...rest)),
  );
}

/** Shows the progress until the servers hold nothing. It outlasts a restart of control, as a drain does. */
export async function untilDrained(client: ControlClient, names: readonly string[]): Promise<void> {
  const bar = new ProgressBar();
  for (let total = 0; ; await sleep(POLL_MS)) {
    const status = await client.status().catch(ignore);
    if (!status) continue;
    const left = status.dataServers.filter(
      ({ server, state }) => names.includes(server?.name ?? '') && state !== 'drained',
    );
    if (left.length === 0) return bar.finish();
    const kept = left.find(({ server }) => !server?.isDraining);
    if (kept) throw new SetupError(`the drain of ${kept.server?.name} was cancelled`);
    const toMove = left.reduce((sum, { copiesToMove }) => sum + copiesToMove, 0);
    total = Math.max(total, toMove);
    const estimate = status.secondsLeft > 0 ? `about ${formatDuration(status.secondsLeft)} to go` : '';
    bar.show(total === 0 ? 1 : 1 - toMove / total, status.health === 'rebalancing' ? estimate : status.reason);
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
