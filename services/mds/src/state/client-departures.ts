import type { Client, ClientState } from '@weft/nfs-server';
import type { Offloads } from '../offload/offloads.ts';
import type { MetadataStore } from '../store/metadata-store.ts';
import type { CopyNotices } from './copy-notices.ts';
import type { DelegationRecalls } from './delegation-recalls.ts';
import type { Devices } from './devices.ts';
import type { HostLocks } from './host-locks.ts';
import type { LayoutTable } from './layout-table.ts';
import type { Opens } from './opens.ts';
import type { Recovery } from './recovery.ts';
import type { StateTable } from './state-table.ts';

interface Parts {
  readonly store: MetadataStore;
  readonly states: StateTable;
  readonly recovery: Recovery;
  readonly opens: Opens;
  readonly layouts: LayoutTable;
  readonly devices: Devices;
  readonly notices: CopyNotices;
  readonly offloads: Offloads;
  readonly delegationRecalls: DelegationRecalls;
  readonly hostLocks: HostLocks;
}

/** What happens to a client's state when its lease ends, it restarts or it unmounts. */
export function clientDepartures(parts: Parts): ClientState {
  const { store, states, recovery, opens, layouts, devices, notices, offloads, delegationRecalls, hostLocks } = parts;
  return {
    holdsAny: (client) =>
      states.holdsAny(client) ||
      hostLocks.holdsAny(client) ||
      offloads.running.some((offload) => offload.client === client),

    async release(client: Client): Promise<void> {
      devices.unsubscribe(client);
      notices.release(client);
      const stopping = offloads.release(client);
      recovery.forget(client);
      try {
        // Were its locks given away first, a crash could let it reclaim what another has held since (RFC 8881 §8.4.3).
        await store.durable();
      } catch {
        return; // The term is over, and all state with it.
      }
      hostLocks.release(client);
      const held = states.heldBy(client);
      await Promise.all([
        stopping,
        ...held.map((state) => (state.kind === 'delegation' ? delegationRecalls.takeBack(state) : undefined)),
        ...held.map((state) => (state.kind === 'open' ? opens.close(state) : undefined)),
        ...held.map((state) => (state.kind === 'layout' && states.has(state) ? layouts.takeBack(state) : undefined)),
      ]);
    },
  };
}
