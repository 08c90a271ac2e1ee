import type { FaultKind } from './faults/catalogue.ts';
import type { Check } from './findings.ts';

/** A safeguard that can be taken out of the soak's bundle, to show that a check notices. */
export interface Mutation {
  readonly file: string;
  /** It must be in the file exactly once. */
  readonly find: string;
  readonly replace: string;
  /** The faults that the safeguard is there for. */
  readonly faults: readonly FaultKind[];
  readonly caughtBy: Check;
}

export const MUTATIONS = {
  /** A data server that once had a lease believes in it for ever. */
  fencing: {
    file: 'services/ds/src/attachment.ts',
    find: 'performance.now() < this.leaseEndsAtMs',
    replace: 'this.leaseEndsAtMs > 0',
    faults: ['partition from the other servers'],
    caughtBy: 'data',
  },
  /** File data is acknowledged from the page cache. */
  fsync: {
    file: 'services/ds/src/store/component.ts',
    find: 'fdatasync(fd)',
    replace: 'Promise.resolve()',
    faults: ['power cut', 'power cut everywhere'],
    caughtBy: 'data',
  },
  /** The metadata server answers before the journal has the change. */
  journal: {
    file: 'services/mds/src/active-term.ts',
    find: 'services.store.barrier(exposuresAtStart)',
    replace: 'undefined',
    faults: ['partition from the other servers'],
    caughtBy: 'names',
  },
  /** A new metadata server gives out locks that their holders have yet to reclaim. */
  grace: {
    file: 'services/mds/src/operations/locks.ts',
    find: "recovery.requireFinishedReclaims(client);\n    recovery.requireNoReclaimOf('locks', file);",
    replace: 'recovery.requireFinishedReclaims(client);',
    faults: ['kill -9', 'partition of a client'],
    caughtBy: 'locks',
  },
} as const satisfies Record<string, Mutation>;
