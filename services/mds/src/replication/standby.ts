import { dirname } from 'node:path';
import { type Coordinator, CoordinatorUnavailable, JournalTrimmed, type Term } from '@weft/coordinator';
import { errorMessage, ignore, type ServiceHost, sleep, Teardown, throttledWarning, whenAborted } from '@weft/runtime';
import { DiskFault, type Replica } from '../store/replica.ts';
import { ClientRelay, type RelayOptions } from './client-relay.ts';
import { ReplicaClient } from './replica-client.ts';
import type { Roster } from './roster.ts';
import { takeSnapshot } from './snapshot.ts';

const FOLLOW_INTERVAL_MS = 200;
const RETRY_MS = 500;
const SCAN_TIMEOUT_MS = 10_000;
/** After a longer pause the journal may have moved on without this replica. */
const FRESH_MS = 5000;

export interface StandbyOptions extends RelayOptions {
  readonly coordinator: Coordinator;
  readonly roster: Roster;
  readonly replica: Replica;
}

/** A metadata server between terms. It follows the journal, relays clients and, while it has caught up, stands for election. */
export class Standby {
  private caughtUpAtMs: number | undefined;
  private lastComplaint = '';
  private readonly warn: ReturnType<typeof throttledWarning>;

  constructor(
    private readonly options: StandbyOptions,
    private readonly host: ServiceHost,
  ) {
    this.warn = throttledWarning(host.log);
  }

  /** Whether this replica and the journal between them hold all the metadata, and the leader knows to keep it so. */
  get isCaughtUp(): boolean {
    return this.caughtUpAtMs !== undefined && performance.now() - this.caughtUpAtMs < FRESH_MS;
  }

  /** Resolves to a term in which the replica has the whole journal, or to undefined when the host stops. */
  untilElected(candidate: Buffer): Promise<Term | undefined> {
    return Teardown.around(async (teardown) => {
      const signal = teardown.signal(this.host.signal);
      void new ClientRelay(this.options, { ...this.host, signal }).run();
      while (!signal.aborted) {
        try {
          await this.catchUp();
          this.host.log.info({ applied: this.options.replica.applied }, 'caught up with the journal');
          const term = await this.stand(candidate, signal);
          if (term) return term;
        } catch (error) {
          this.caughtUpAtMs = undefined;
          await this.mend(error, signal);
        }
      }
      return undefined;
    });
  }

  /** The report comes first: whatever the leader trims without having seen it, the reading that follows has covered. */
  private async catchUp(): Promise<void> {
    const { coordinator, replica, roster } = this.options;
    const startedAtMs = performance.now();
    await roster.report(replica.applied);
    await replica.catchUp(coordinator);
    this.caughtUpAtMs = startedAtMs;
  }

  /** Campaigns for as long as the replica keeps up. Undefined when `parent` aborts, or the disk has hung. */
  private async stand(candidate: Buffer, parent: AbortSignal): Promise<Term | undefined> {
    const { coordinator, replica } = this.options;
    const over = new AbortController();
    const stop = (): void => over.abort();
    if (parent.aborted) return undefined;
    parent.addEventListener('abort', stop);
    const campaign = coordinator.campaign(candidate, over.signal);
    void campaign.then(stop, stop);
    // The coordinator keeps a term alive by itself, so a winner that is stuck on its disk would keep every rival out.
    let hasWithdrawn = false;
    const withdraw = (): Promise<void> => {
      hasWithdrawn = true;
      stop();
      return campaign.then((term) => term.resign(), ignore);
    };
    const watchdog = setInterval(() => replica.isStuck && withdraw(), FOLLOW_INTERVAL_MS);
    try {
      for (;;) {
        await sleep(FOLLOW_INTERVAL_MS, over.signal);
        if (over.signal.aborted) break;
        // An outage is no reason to leave the campaign, which waits through it.
        await this.catchUp().catch(unlessOutage);
      }
      const term = await campaign;
      // Only now has the journal stopped moving.
      await replica.catchUp(coordinator);
      return hasWithdrawn ? undefined : term;
    } catch (error) {
      const isExpected = parent.aborted || hasWithdrawn;
      await withdraw();
      if (!isExpected) throw error;
      return undefined;
    } finally {
      clearInterval(watchdog);
      parent.removeEventListener('abort', stop);
    }
  }

  /** Does what can be done about a failure to follow the journal, or passes it on. */
  private async mend(error: unknown, signal: AbortSignal): Promise<void> {
    if (error instanceof JournalTrimmed) {
      if (await this.copyFromPeer(signal).catch(unlessOutage)) return;
    } else if (error instanceof DiskFault) {
      this.warn({ cause: error.message }, 'cannot write the metadata to disk; trying again');
    } else unlessOutage(error);
    await sleep(RETRY_MS, signal);
  }

  private async copyFromPeer(signal: AbortSignal): Promise<boolean> {
    const { roster, replica } = this.options;
    const peers = (await roster.peers()).sort((a, b) => b.flushed - a.flushed);
    const failures: string[] = [];
    for (const address of peers.flatMap(({ addresses }) => addresses?.peerAddress ?? [])) {
      try {
        await this.copyFrom(address, signal);
        this.host.log.info({ address, applied: replica.applied }, 'installed a snapshot');
        this.lastComplaint = '';
        return true;
      } catch (error) {
        if (signal.aborted) return false;
        failures.push(`${address}: ${errorMessage(error)}`);
      }
    }
    const why = failures.join('; ') || 'none is running';
    const complaint = `${dirname(replica.path)} lacks metadata that the journal no longer has; waiting for a metadata server to copy it from (${why}); start one that has it, or give --data the cluster's own folder`;
    if (complaint !== this.lastComplaint) this.host.log.warn(complaint);
    this.lastComplaint = complaint;
    return false;
  }

  private copyFrom(address: string, signal: AbortSignal): Promise<void> {
    return Teardown.around(async (teardown) => {
      const { coordinator, credentials, replica } = this.options;
      const peer = await ReplicaClient.connect(address, credentials, SCAN_TIMEOUT_MS);
      void whenAborted(teardown.signal(signal)).then(() => peer.close());
      await takeSnapshot(replica, (start) => peer.call('SCAN', { start }), coordinator, this.host.log);
    });
  }
}

function unlessOutage(error: unknown): void {
  if (!(error instanceof CoordinatorUnavailable)) throw error;
}
