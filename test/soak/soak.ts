import { setMaxListeners } from 'node:events';
import type { Program } from '@weft/rpc';
import { deferred, errorMessage, FAILPOINTS } from '@weft/runtime';
import { bridgeAddress } from '../support/addresses.ts';
import { eventually } from '../support/eventually.ts';
import { Scope } from '../support/scope.ts';
import { audit } from './audit.ts';
import { bundleForSoak } from './bundle.ts';
import { Client } from './client/client.ts';
import { Delegation } from './client/delegation.ts';
import { MdsLink } from './client/mds-link.ts';
import { Version3Client, Version40Client } from './client/older-clients.ts';
import { FAULT_KINDS, FAULTS, type FaultKind } from './faults/catalogue.ts';
import { administer } from './faults/moves.ts';
import { Scene, type Setting } from './faults/scene.ts';
import { type Findings, Violation } from './findings.ts';
import type { Mutation } from './mutations.ts';
import { Random } from './random.ts';
import { Rig } from './rig.ts';
import { Lanes, type Stage } from './workloads/lanes.ts';
import { startWorkloads } from './workloads/start.ts';

const CLIENTS = 3;
const FAULTS_BETWEEN_AUDITS = 25;
const MOST_FAULTS_IN_A_ROUND = 7;
/** The faults of a round begin about this far apart. */
const SPACING_MS = 1200;

export interface SoakOptions {
  readonly seed: number;
  readonly faults: number;
  /** Every kind by default. */
  readonly kinds?: readonly FaultKind[] | undefined;
  readonly mutation?: Mutation | undefined;
}

/** One run. All that it starts belongs to the current scope. */
export class Soak {
  rig: Rig | undefined;
  private readonly random: Random;
  private readonly failure = deferred<never>();
  private readonly over = new AbortController();
  private scenes = 0;

  constructor(
    private readonly options: SoakOptions,
    readonly findings: Findings,
  ) {
    this.random = new Random(String(options.seed));
    setMaxListeners(0, this.over.signal);
  }

  /** Rejects with the first `Violation`, or with an error that an application would have seen. */
  run(): Promise<void> {
    return Promise.race([this.failure.promise, this.injectFaults()]).finally(() => this.over.abort());
  }

  private async injectFaults(): Promise<void> {
    const { options, findings, random } = this;
    const rig = await Rig.start(await bundleForSoak(options.mutation), this.failure.reject);
    this.rig = rig;
    const stage = await this.setStage(rig);
    const workloads = await startWorkloads(stage);
    await stage.lanes.progress();

    const kinds = options.kinds ?? FAULT_KINDS;
    const nextKind = random.fork('kinds').deck(kinds.flatMap((kind) => Array<FaultKind>(FAULTS[kind][1]).fill(kind)));
    const nextFailpoint = random.fork('failpoints').deck(FAILPOINTS);
    const clientAddresses = [...stage.clients, stage.delegate].map(({ address }) => address);
    for (let done = 0; done < options.faults; done = findings.faults.total) {
      const goal = Math.min(options.faults, done + FAULTS_BETWEEN_AUDITS);
      while (findings.faults.total < goal) {
        const count = Math.min(random.between(1, MOST_FAULTS_IN_A_ROUND), options.faults - findings.faults.total);
        const status = await statusOf(rig);
        const setting = { rig, findings, clientAddresses, status, signal: this.over.signal, nextFailpoint };
        await this.round(setting, Array.from({ length: count }, nextKind));
        await stage.lanes.progress();
      }
      await stage.lanes.atRest(() => audit(rig, workloads, findings));
      findings.note(`all is well after ${findings.faults.total} faults`);
    }
  }

  /** Faults that overlap, and as often as not a change of the cluster. It resolves when all have healed. */
  private async round(setting: Setting, kinds: readonly FaultKind[]): Promise<void> {
    const { random, findings } = this;
    const play = async (label: string, delayMs: number, act: (scene: Scene) => Promise<void>): Promise<void> => {
      const scene = new Scene(setting, random.fork(++this.scenes), `${this.scenes} ${label}`);
      await scene.wait(delayMs);
      await Scope.around(() => act(scene));
      scene.release();
    };
    const faults = kinds.map((kind, index) =>
      play(kind, random.between(0, index * SPACING_MS * 2), async (scene) => {
        if (!(await FAULTS[kind][0](scene))) return;
        findings.faults.add(kind);
        scene.note('healed');
      }),
    );
    await Promise.all([...faults, random.oneIn(2) && play('change', 0, administer)]);
  }

  private async setStage(rig: Rig): Promise<Stage> {
    const { findings, random } = this;
    const { signal } = this.over;
    const join = async (name: string, callbacks?: Program): Promise<Client> => {
      const address = await bridgeAddress();
      const client = new Client(name, address, linkOf(name, address, callbacks), findings);
      client.keepLease().catch(this.failure.reject);
      return client;
    };
    const linkOf = (name: string, address: string, callbacks?: Program): MdsLink =>
      new MdsLink(random.fork(name).deck(rig.all('mds').map(({ host }) => host)), address, signal, callbacks);
    const clients: Client[] = [];
    while (clients.length < CLIENTS) clients.push(await join(`client-${clients.length + 1}`));
    const delegate = await join('delegate', Delegation.callbacks);
    const { address } = random.fork('older').pick(clients);
    const olderClients = [new Version3Client(linkOf('3', address)), new Version40Client(linkOf('4.0', address))];
    findings.note(
      [...rig.victims, ...clients, delegate]
        .map((each) => `${each.name}=${'host' in each ? each.host : each.address}`)
        .join(' '),
    );
    return {
      ...{ clients, delegate, olderClients },
      lanes: new Lanes(signal, this.failure.reject),
      random: random.fork('workloads'),
      findings,
      dataServers: rig.victims.filter(({ role }) => role === 'ds').map(({ host }) => host),
      wasFullSince: (atMs) => rig.wasFullSince(atMs),
    };
  }
}

function statusOf({ control }: Rig) {
  return eventually(() => control.status(), { timeoutMs: 60_000, intervalMs: 250 }).catch((error) => {
    throw new Violation('progress', `control gives no status: ${errorMessage(error)}`);
  });
}
