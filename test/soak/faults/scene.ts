import type { GetStatusResponse } from '@weft/proto';
import { type Failpoint, sleep } from '@weft/runtime';
import type { Role } from '../../support/network-cluster.ts';
import type { Findings } from '../findings.ts';
import type { Random } from '../random.ts';
import type { Rig } from '../rig.ts';
import type { Victim } from '../victim.ts';

/** Faults fall on the roles in these proportions. */
const SHARES: readonly Role[] = ['ds', 'ds', 'ds', 'ds', 'ds', 'mds', 'mds', 'mds', 'etcd', 'control'];

export interface Setting {
  readonly rig: Rig;
  readonly findings: Findings;
  readonly clientAddresses: readonly string[];
  /** From just before the round of faults began. */
  readonly status: GetStatusResponse;
  readonly signal: AbortSignal;
  nextFailpoint(): Failpoint;
}

/** A fault takes its victims before it first waits. It resolves when it has healed, to whether it took place. */
export type Fault = (scene: Scene) => Promise<boolean>;

/** What one fault works with. */
export class Scene {
  readonly rig: Rig;
  private taken: readonly Victim[] = [];

  constructor(
    readonly setting: Setting,
    readonly random: Random,
    private readonly label: string,
  ) {
    this.rig = setting.rig;
  }

  /** One server that no other fault has. Of the metadata servers, it is more often the active one. */
  takeOne(...roles: Role[]): Victim | undefined {
    const { rig, random } = this;
    const role = random.pick(SHARES.filter((each) => roles.length === 0 || roles.includes(each)));
    const free = random.shuffled(rig.free(role));
    const active = free.find((victim) => victim === rig.activeMds(this.setting.status));
    return this.take(random.oneIn(2) && active ? [active] : free.slice(0, 1))[0];
  }

  take(victims: readonly Victim[]): readonly Victim[] {
    for (const victim of victims) victim.isTaken = true;
    this.taken = [...this.taken, ...victims];
    return victims;
  }

  release(except?: Victim): void {
    for (const victim of this.taken) victim.isTaken = victim === except;
    this.taken = except ? [except] : [];
  }

  note(text: string): void {
    this.setting.findings.note(`${this.label}: ${text}`);
  }

  /** Throws once the run is over, so that no fault goes on in a cluster that is being taken down. */
  async wait(leastMs: number, mostMs = leastMs): Promise<void> {
    await sleep(this.random.between(leastMs, mostMs), this.setting.signal);
    this.setting.signal.throwIfAborted();
  }

  /** Either too short for the failure detectors, about as long as they take, or long enough for a repair to begin. */
  outage(): Promise<void> {
    const [leastMs, mostMs] = this.random.pick([
      [0, 1000],
      [1500, 4000],
      [4000, 8000],
    ] as const);
    return this.wait(leastMs, mostMs);
  }
}

export function namesOf(victims: readonly Victim[]): string {
  return victims.map(({ name }) => name).join(', ');
}
