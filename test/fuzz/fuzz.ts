import { NfsError } from '@weft/nfs';
import { errorMessage, Teardown, within } from '@weft/runtime';
import { anonymousMiB, watchPeakMemory } from '../../bench/usage.ts';
import { Tally } from '../soak/findings.ts';
import type { Random } from '../soak/random.ts';
import { QuickRandom } from './random.ts';
import { type Rig, startRig } from './rig.ts';
import { callbacks } from './surfaces/callbacks.ts';
import { atDataServers, withoutSessions, withSessions } from './surfaces/compounds.ts';
import { gss } from './surfaces/gss.ts';
import { dataPeers, metadataPeers, strangers } from './surfaces/peers.ts';
import { datagrams, nfs3, rpcbind } from './surfaces/procedures.ts';
import { framing, tls, unfinished } from './surfaces/records.ts';
import { copySources, ourClient } from './surfaces/replies.ts';
import type { Round, Trial } from './trial.ts';

const MOST_GROWTH_MIB = 200;
const SETUP_PATIENCE_MS = 60_000;
/** Other lanes' calls can get in the way of a round's own setting up, but not for ever. */
const MOST_BARREN_ROUNDS = 200;
const SHOWN_BYTES = 600;

interface Surface {
  readonly round: Round;
  /** Of a thousand mutations. */
  readonly share: number;
  /** How many rounds run at once. Each has its own connections and its own stream of choices. */
  readonly lanes: number;
  /** It runs after the others, since it would make servers drop calls that are not its own. */
  readonly isLast?: true;
}

export const SURFACES: Record<string, Surface> = {
  'nfs4.1-4.2': { round: withSessions, share: 250, lanes: 12 },
  'nfs4.0': { round: withoutSessions, share: 100, lanes: 5 },
  nfs3: { round: nfs3, share: 125, lanes: 10 },
  rpcbind: { round: rpcbind, share: 5, lanes: 1 },
  udp: { round: datagrams, share: 30, lanes: 3 },
  'data-servers': { round: atDataServers, share: 100, lanes: 5 },
  framing: { round: framing, share: 110, lanes: 3 },
  unfinished: { round: unfinished, share: 0.5, lanes: 10 },
  gss: { round: gss, share: 100, lanes: 3 },
  tls: { round: tls, share: 20, lanes: 2 },
  'peer-strangers': { round: strangers, share: 30, lanes: 1 },
  'mds-peers': { round: metadataPeers, share: 20, lanes: 2 },
  'client-replies': { round: ourClient, share: 63, lanes: 2 },
  'copy-replies': { round: copySources, share: 2.5, lanes: 3 },
  'callback-replies': { round: callbacks, share: 4, lanes: 3 },
  'ds-peers': { round: dataPeers, share: 40, lanes: 1, isLast: true },
};

export interface Plan {
  readonly seed: number;
  readonly mutations: number;
  /** For the answer to each. */
  readonly patienceMs: number;
  /** All, without this. */
  readonly only?: readonly string[] | undefined;
}

export interface Findings {
  /** By surface. */
  readonly outcomes: Record<string, Tally>;
  slowestMs: number;
}

/** Sends mutations to a cluster of its own, and rejects at the first that does harm. The cluster belongs to the current scope. */
export async function fuzz(
  plan: Plan,
  findings: Findings = { outcomes: {}, slowestMs: 0 },
): Promise<Findings & { growthMiB: number }> {
  const rig = await startRig();
  const { cluster } = rig;
  const pids = await cluster.pids();
  const before = Object.entries(pids).map(([name, pid]) => [name, anonymousMiB(pid)] as const);
  const peaks = watchPeakMemory(pids);

  const counts = apportion(plan);
  for (const isLast of [undefined, true]) {
    const lanes = Object.entries(counts).flatMap(([name, count]) => {
      const surface = SURFACES[name] as Surface;
      return Array.from({ length: surface.isLast === isLast ? surface.lanes : 0 }, (_, index) => {
        const lane = new Lane(name, rig, new QuickRandom(`${plan.seed}/${name}/${index}`), plan.patienceMs, findings);
        return lane.run(surface.round, Math.floor((count + index) / surface.lanes));
      });
    });
    await Promise.all(lanes);
  }

  const fault = cluster
    .logs()
    .split('\n')
    .find((line) => line.includes('unexpectedly'));
  if (fault) throw new Error(`a server has logged a fault: ${fault}`);
  const ended = Object.keys(pids).find((name) => !cluster.process(name).isRunning);
  if (ended) throw new Error(`${ended} has ended`);
  const growths = before.map(([name, atStart]) => [name, (peaks[name] ?? atStart) - atStart] as const);
  const growthMiB = Math.max(...growths.map(([, growth]) => growth));
  if (growthMiB >= MOST_GROWTH_MIB) throw new Error(`memory has grown by too many MiB: ${growths.join(' ')}`);
  await rig.requireWitnessesIntact();
  return { ...findings, growthMiB };
}

/** The counts add up to the plan's. */
function apportion({ mutations, only = Object.keys(SURFACES) }: Plan): Record<string, number> {
  const shareOf = (names: readonly string[]): number =>
    names.reduce((sum, name) => sum + (SURFACES[name]?.share ?? 0), 0);
  const upTo = (end: number): number => Math.round((mutations * shareOf(only.slice(0, end))) / shareOf(only));
  return Object.fromEntries(only.map((name, index) => [name, upTo(index + 1) - upTo(index)]));
}

/** Runs one round after another, and judges their trials. */
class Lane {
  private readonly tally: Tally;
  private sent = 0;

  constructor(
    private readonly name: string,
    private readonly rig: Rig,
    private readonly random: Random,
    private readonly patienceMs: number,
    private readonly findings: Findings,
  ) {
    findings.outcomes[name] ??= new Tally();
    this.tally = findings.outcomes[name];
  }

  async run(round: Round, count: number): Promise<void> {
    for (let barren = 0; this.sent < count; ) {
      const before = this.sent;
      const obstacle = await Teardown.around((teardown) => this.play(round, count, teardown)).catch((error) => {
        if (error instanceof NfsError && error.status !== 'SERVERFAULT') return error;
        throw new Error(`${this.name}: ${errorMessage(error)}`, { cause: error });
      });
      barren = this.sent > before ? 0 : barren + 1;
      if (barren > MOST_BARREN_ROUNDS) throw new Error(`${this.name}: it gets nothing sent`, { cause: obstacle });
    }
  }

  private async play(round: Round, count: number, teardown: Teardown): Promise<void> {
    const trials = round(this.rig, this.random, teardown);
    for (let outcome: string | undefined; this.sent < count; ) {
      const next = await within(trials.next(outcome), SETUP_PATIENCE_MS);
      if (!next) throw new Error('a sound call has no answer');
      if (next.done) return;
      outcome = await this.judge(next.value);
      if (outcome === undefined) continue;
      this.tally.add(outcome);
      this.sent++;
    }
  }

  private async judge(trial: Trial): Promise<string | undefined> {
    const fault = (what: string, cause?: unknown): Error =>
      new Error(`${what}, for ${trial.what}: ${trial.bytes.toString('hex', 0, SHOWN_BYTES)}`, { cause });
    const startedAtMs = performance.now();
    const ending = trial.outcome.then(
      (outcome) => ({ outcome }),
      (error) => Promise.reject(fault(errorMessage(error), error)),
    );
    const ended = await within(ending, this.patienceMs);
    const tookMs = performance.now() - startedAtMs;
    if (!ended) throw fault(`nothing within ${this.patienceMs} ms`);
    if (ended.outcome === 'SERVERFAULT') throw fault('SERVERFAULT');
    this.findings.slowestMs = Math.max(this.findings.slowestMs, Math.round(tookMs));
    return ended.outcome;
  }
}
