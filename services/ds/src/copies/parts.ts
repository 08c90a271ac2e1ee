import type { ComponentStore } from '../store/component-store.ts';
import type { Agreement } from './agreement.ts';
import type { ComponentLocks } from './component-locks.ts';
import type { Holdings } from './holdings.ts';
import type { IntentLog } from './intent-log.ts';
import type { Pacer } from './pacer.ts';
import type { Peers } from './peers.ts';

/** What the code that keeps copies equal works with, as a primary and as a follower. */
export interface CopyParts {
  readonly store: ComponentStore;
  readonly holdings: Holdings;
  readonly locks: ComponentLocks;
  readonly intents: IntentLog;
  readonly peers: Peers;
  readonly agreement: Agreement;
  readonly pacer: Pacer;
}
