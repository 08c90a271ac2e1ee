import { hasStatus } from '@weft/nfs';
import { Condition, sleep } from '@weft/runtime';
import type { Client } from '../client/client.ts';
import type { OlderClient } from '../client/older-clients.ts';
import { type Findings, Violation } from '../findings.ts';
import type { Random } from '../random.ts';

const PROGRESS_TIMEOUT_MS = 60_000;
const NO_SPACE_RETRY_MS = 250;

/** What the workloads have to work with. */
export interface Stage {
  readonly clients: readonly Client[];
  /** A further client, which takes delegations. */
  readonly delegate: Client;
  readonly olderClients: readonly OlderClient[];
  readonly lanes: Lanes;
  readonly random: Random;
  readonly findings: Findings;
  /** The addresses of the data servers. */
  readonly dataServers: readonly string[];
  /** Whether some disk has been full at any time since then. */
  wasFullSince(atMs: number): boolean;
}

export interface Workload {
  /** Checks all that the workload has written. Its lanes are at rest. */
  verify(): Promise<void>;
  /** The files that may have data. */
  fileIds(): Promise<bigint[]>;
}

/** Tries again while a full disk is to blame, as a patient application would. */
export async function despiteFullDisks<T>(stage: Stage, attempt: () => Promise<T>): Promise<T> {
  for (; ; await sleep(NO_SPACE_RETRY_MS)) {
    const startedAtMs = performance.now();
    try {
      return await attempt();
    } catch (error) {
      if (!hasStatus(error, 'NOSPC') || !stage.wasFullSince(startedAtMs)) throw error;
      stage.findings.checked.add('NOSPC answers while a disk was full');
    }
  }
}

/** A workload expects the errors that its own removals cause, so any other file that has gone was lost. */
function failureOf(lane: string, cause: unknown): Error {
  if (cause instanceof Violation) return cause;
  if (hasStatus(cause, 'STALE') || hasStatus(cause, 'NOENT'))
    return new Violation('names', `${lane} lost a file that it had made (${cause})`);
  return new Error(`${lane} failed`, { cause });
}

interface Lane {
  readonly name: string;
  started: number;
  finished: number;
}

/** The loops that make up the workloads. Each takes one step at a time, and rests between them. */
export class Lanes {
  private readonly lanes: Lane[] = [];
  private readonly changes = new Condition();
  private isResting = false;

  constructor(
    private readonly signal: AbortSignal,
    private readonly fail: (error: unknown) => void,
  ) {}

  add(name: string, restMs: number, step: () => Promise<unknown>): void {
    const lane = { name, started: 0, finished: 0 };
    this.lanes.push(lane);
    const run = async (): Promise<void> => {
      for (await sleep(restMs); !this.signal.aborted; await sleep(restMs)) {
        if (this.isResting) continue;
        lane.started++;
        await step();
        lane.finished++;
        this.changes.changed();
      }
    };
    run().catch((cause) => this.fail(failureOf(name, cause)));
  }

  /** Resolves when every lane has taken a whole step. */
  progress(): Promise<void> {
    const started = new Map(this.lanes.map((lane) => [lane, lane.started]));
    return this.untilAll((lane) => lane.finished > (started.get(lane) ?? 0));
  }

  async atRest(work: () => Promise<void>): Promise<void> {
    this.isResting = true;
    await this.untilAll(({ started, finished }) => started === finished);
    await work();
    this.isResting = false;
  }

  private async untilAll(test: (lane: Lane) => boolean): Promise<void> {
    const patience = { timeoutMs: PROGRESS_TIMEOUT_MS, signal: this.signal };
    if (await this.changes.until(() => this.lanes.every(test), patience)) return;
    const stuck = this.lanes.filter((lane) => !test(lane)).map(({ name }) => name);
    throw new Violation(
      'progress',
      `with no fault for ${PROGRESS_TIMEOUT_MS / 1000} s, still stuck: ${stuck.join('; ')}`,
    );
  }
}
