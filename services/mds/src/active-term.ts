import { type Door, type FileId, MAP_KEY, mapRecord } from '@weft/cluster';
import { type Coordinator, Deposed, type Term } from '@weft/coordinator';
import { LEASE_CHECK_MS, NfsProgram } from '@weft/nfs-server';
import { answererOf, type DatagramPort, type Program, type RpcListener } from '@weft/rpc';
import { deferred, type ServiceHost, sleep, Teardown, whenAborted } from '@weft/runtime';
import { LIVENESS_CHECK_MS } from './data/data-servers.ts';
import { ExportKeeper } from './exports/export-keeper.ts';
import { Feed } from './feed/feed.ts';
import type { ReplyGate } from './nfs3/front.ts';
import { nfs3Programs } from './nfs3/programs.ts';
import { Context } from './operations/context.ts';
import { HANDLERS } from './operations/handlers.ts';
import { JournalKeeper } from './replication/journal-keeper.ts';
import type { Roster } from './replication/roster.ts';
import { assembleServices, type Foundations, type Services } from './services.ts';
import { SESSIONLESS_HANDLERS } from './sessionless/handlers.ts';
import { MetadataStore } from './store/metadata-store.ts';
import type { Replica } from './store/replica.ts';
import { orphans } from './store/schema.ts';

const OWN_GRANT_LIFE_MS = 5000;
const ORPHANS_AT_ONCE = 256;
const TERM_CHECK_MS = 50;

export interface TermOptions extends Omit<Foundations, 'store' | 'feed'> {
  readonly coordinator: Coordinator;
  readonly replica: Replica;
  readonly roster: Roster;
  readonly journalLimitBytes: number;
  readonly nfs: RpcListener;
  readonly door: Door;
  /** The same port in UDP, if NFSv3 is on. */
  readonly datagrams: DatagramPort | undefined;
  /** Whether another server is known to have been elected since. */
  hasSuccessor(): boolean;
  /** Called when data servers can attach, and again when clients can connect. */
  onPhase(phase: 'attaching' | 'serving', services: Services): void;
}

/** Serves as the active metadata server, until the term ends or `signal` aborts. The replica has caught up. */
export function serveTerm(options: TermOptions, parent: ServiceHost): Promise<void> {
  return Teardown.around(async (teardown) => {
    const { coordinator, term, replica, nfs } = options;
    const end = deferred();
    const watch = (task: Promise<unknown>): Promise<unknown> =>
      task.catch((error) => (error instanceof Deposed ? end.resolve() : end.reject(error)));

    const store = new MetadataStore(replica, term, parent.log);
    teardown.defer(() => storing);
    const host = { log: parent.log, signal: teardown.signal(parent.signal) };
    const storing = watch(store.run(host.signal).then(end.resolve));
    const feed = new Feed({ ...options, store }, host);
    void watch(feed.run());
    void watch(new JournalKeeper({ ...options, feed, sizes: store.journalSizes }, host).run());

    const services = assembleServices({ ...options, store, feed }, host);
    const { servers, registry, coupling, cutter } = services;
    teardown.defer(() => servers.closeAll());
    teardown.defer(() => {
      nfs.suspend();
      if (options.datagrams) options.datagrams.handler = undefined;
    });
    teardown.every(LIVENESS_CHECK_MS, () => servers.checkLiveness());
    // While the term is in doubt, replies are held, and clients cannot renew.
    teardown.every(LEASE_CHECK_MS, () => term.isHeld() && registry.expireLeases(options.leaseSeconds));
    teardown.every(TERM_CHECK_MS, () => !term.isHeld() && options.hasSuccessor() && end.resolve());
    teardown.every(OWN_GRANT_LIFE_MS, () => coupling.revokeOwnGrants());
    coordinator.watch(MAP_KEY, host.signal, ([entry]) => {
      void watch((async () => entry && servers.setMap(mapRecord.decode(entry.value)))());
    });
    options.onPhase('attaching', services);

    async function openForClients(): Promise<void> {
      await servers.untilPlaced();
      await servers.untilAllAttached();
      if (host.signal.aborted) return;
      void watch(new ExportKeeper(options.exportTable, services, host).run());
      const gate = replyGate(term, services, host.signal);
      const { nfs3: settings, datagrams, localAddress, door, exportTable } = options;
      const older =
        settings &&
        nfs3Programs({ services, door, exportTable, gate, settings, localAddress, epoch: term.epoch, host });
      const companions = older?.companions ?? [];
      nfs.serve([nfsProgram(options, services, gate, host), ...(older ? [older.nfs, ...companions] : [])]);
      if (datagrams) datagrams.handler = answererOf(companions);
      options.onPhase('serving', services);
      void watch(cutter.run(host.signal));
      void watch(services.delegatedAttributes.keepSettling(host.signal));
      await services.recovery.runGrace(() => term.isHeld() && !services.reclaimDelay.appliesToAny, host);
      if (!host.signal.aborted) services.delegations.dropUnclaimed();
      await collectOrphans(services, host.signal);
    }
    void watch(openForClients());
    await Promise.race([end.promise, term.ended, whenAborted(host.signal)]);
  });
}

/** No reply shows what is not durable, and none comes from a server that may have been replaced. */
function replyGate(term: Term, services: Services, signal: AbortSignal): ReplyGate {
  const whileHeld = async (): Promise<void> => {
    while (!term.isHeld()) {
      if (signal.aborted) throw new Deposed('the term has ended');
      await sleep(TERM_CHECK_MS);
    }
  };
  return (exposuresAtStart) => {
    const durable = services.store.barrier(exposuresAtStart);
    return durable?.then(whileHeld) ?? (term.isHeld() ? undefined : whileHeld());
  };
}

function nfsProgram(
  { cluster, door, kerberos }: TermOptions,
  services: Services,
  gate: ReplyGate,
  { log }: ServiceHost,
): Program {
  return new NfsProgram<Context>(
    {
      // Every metadata server of a cluster is the same server to its clients.
      identity: { role: 'metadataServer', majorId: `weft ${cluster.id} mds`, scope: `weft ${cluster.id}` },
      kerberos,
      handlers: HANDLERS,
      sessionlessHandlers: SESSIONLESS_HANDLERS,
      statistics: services.statistics,
      begin: (compound) => new Context(services, compound, door.admit(compound.call)),
      beforeReply: ({ exposuresAtStart }) => gate(exposuresAtStart),
    },
    services.registry,
    log,
  );
}

/** Destroys the files that were removed while they were open, and that nobody has reclaimed. */
async function collectOrphans({ store, namespace }: Services, signal: AbortSignal): Promise<void> {
  for (let from = 0 as FileId; !signal.aborted; await store.durable()) {
    const files = store.list(orphans, from, ORPHANS_AT_ONCE).map(([file]) => file);
    for (const file of files) namespace.collect(file);
    if (files.length < ORPHANS_AT_ONCE) return;
    from = ((files.at(-1) as FileId) + 1) as FileId;
  }
}
