import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../../test/support/eventually.ts';
import { TestProcess } from '../../test/support/process.ts';
import type { Status } from '../../test/support/status.ts';
import { markdownTable } from '../report.ts';
import type { Options } from './options.ts';
import { administer, MOVE_TIMEOUT_MS, Testbed } from './testbed.ts';

const WARM_UP_MS = 2000;
const BASELINE_MS = 4000;
const POLL_MS = 250;

type Load = 'none' | 'read' | 'write';
type Direction = 'drain' | 'grow';

export interface Move {
  readonly direction: Direction;
  readonly load: Load;
  /** How many servers led slots before it. */
  readonly servers: number;
  readonly movedMiB: number;
  readonly seconds: number;
  /** What clients got just before the move, and while it ran. */
  readonly beforeMiBPerSecond: number;
  readonly duringMiBPerSecond: number;
  /** Each estimate of `weft status`, and when it was given. */
  readonly estimates: readonly { readonly atSeconds: number; readonly secondsLeft: number }[];
}

/** The last server is drained and put back: with no clients, with readers, and with writers. */
export async function measureMoves(options: Options): Promise<Move[]> {
  const testbed = await Testbed.start(Math.max(...options.servers), options);
  await testbed.transfer('old', 'write');
  const moves: Move[] = [];
  for (const load of ['none', 'read', 'write'] as const) {
    const clients = load === 'none' ? undefined : new SteadyLoad(testbed, load);
    for (const direction of ['drain', 'grow'] as const) {
      moves.push({ load, ...(await measureMove(testbed, direction, clients)) });
      console.error(JSON.stringify(moves.at(-1)));
    }
    await clients?.stop();
  }
  return moves;
}

async function measureMove(
  { cluster }: Testbed,
  direction: Direction,
  clients: SteadyLoad | undefined,
): Promise<Omit<Move, 'load'>> {
  if (clients) await sleep(WARM_UP_MS);
  const baseline = clients?.startTiming();
  if (clients) await sleep(BASELINE_MS);
  const beforeMiBPerSecond = baseline?.() ?? 0;
  const before = await cluster.status();

  const name = `ds-${cluster.all('ds').length}`;
  await administer(cluster, 'drain', name, direction === 'drain' ? '--detach' : '--cancel');
  const during = clients?.startTiming();
  const startedAtMs = performance.now();
  const elapsedSeconds = () => (performance.now() - startedAtMs) / 1000;
  const estimates: Move['estimates'][number][] = [];
  const isOver = async (): Promise<Status | false> => {
    const status = await cluster.status();
    if (status.secondsLeft !== null) estimates.push({ atSeconds: elapsedSeconds(), secondsLeft: status.secondsLeft });
    return status.health === 'ok' && status;
  };
  const after = await eventually(isOver, { timeoutMs: MOVE_TIMEOUT_MS, intervalMs: POLL_MS });

  const sent = ({ dataServers }: Status) => dataServers.reduce((sum, each) => sum + each.synchronisedBytes, 0);
  return {
    direction,
    servers: before.dataServers.filter(({ slots }) => slots > 0).length,
    movedMiB: (sent(after) - sent(before)) / 2 ** 20,
    seconds: elapsedSeconds(),
    beforeMiBPerSecond,
    duringMiBPerSecond: during?.() ?? 0,
    estimates,
  };
}

/** Clients that read or write as fast as they can until they are stopped. */
class SteadyLoad {
  private readonly process: TestProcess;

  constructor(testbed: Testbed, load: 'read' | 'write') {
    this.process = new TestProcess(testbed.load('old', `${load}loop`, '-t', (3 * MOVE_TIMEOUT_MS) / 1000));
  }

  /** Returns a function that gives the MiB/s since this call. */
  startTiming(): () => number {
    const start = this.total();
    return () => {
      const end = this.total();
      return (end.mib - start.mib) / (end.seconds - start.seconds);
    };
  }

  async stop(): Promise<void> {
    process.kill(this.process.pid, 'SIGUSR1');
    const { code, stderr } = await this.process.ended;
    if (code !== 0) throw new Error(stderr);
  }

  private total(): { seconds: number; mib: number } {
    if (!this.process.isRunning) throw new Error(`the clients have failed: ${this.process.stderr}`);
    return JSON.parse(this.process.stdout.split('\n').at(-2) ?? '');
  }
}

export function movesTable(moves: readonly Move[]): string {
  const rows = moves.map((move) => {
    const { direction, servers, beforeMiBPerSecond: before, duringMiBPerSecond: during } = move;
    const clients = [before.toFixed(0), during.toFixed(0), `${((100 * during) / before).toFixed(0)}%`];
    // The whole time, as it was foreseen once a third of it had passed.
    const estimate = move.estimates.find(({ atSeconds }) => atSeconds >= move.seconds / 3);
    return [
      direction === 'drain' ? `Drain, ${servers} to ${servers - 1}` : `Grow, ${servers} to ${servers + 1}`,
      move.load,
      ...(move.load === 'none' ? ['', '', ''] : clients),
      move.movedMiB.toFixed(0),
      move.seconds.toFixed(1),
      estimate ? (estimate.atSeconds + estimate.secondsLeft).toFixed(1) : '',
    ];
  });
  return markdownTable(
    ['Move', 'Clients', 'Before, MiB/s', 'During, MiB/s', 'Kept', 'Moved, MiB', 'Took, s', 'Estimate, s'],
    rows,
  );
}
