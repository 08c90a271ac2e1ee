/** A flag for each limit on what clients may ask of a server. */
import {
  DEFAULT_LIMITS,
  flagOfLimit,
  LIMIT_NAMES,
  type LimitName,
  type LimitValues,
  type Logger,
  limits,
} from '@weft/runtime';
import { InvalidArgumentError, type Option } from 'commander';
import { flag } from './flags.ts';
import * as values from './values.ts';

const KIB = 1024;
const UNITS = ['', 'K', 'M', 'G'];
/** A JavaScript Map holds 2^24 entries at most. */
const MOST_ENTRIES = 16_000_000;

export type LimitFlags = LimitValues;
type Role = 'mds' | 'ds';

interface Description {
  /** It completes "the most". */
  readonly what: string;
  readonly min?: number;
  readonly max?: number;
  /** Both roles, without this. */
  readonly only?: Role;
}

const atMds = (what: string, max = MOST_ENTRIES): Description => ({ what, max, only: 'mds' });

const DESCRIPTIONS: Record<LimitName, Description> = {
  maxRecordBytes: { what: 'bytes of an RPC record', min: 80 * KIB, max: DEFAULT_LIMITS.maxRecordBytes },
  maxRecordSeconds: { what: 'time for an unfinished record', max: 3600 },
  maxConnections: { what: 'connections to a port', max: 1_000_000 },
  maxConnectionsPerAddress: { what: 'connections from one address', max: 1_000_000 },
  maxOperations: { what: 'operations in a COMPOUND', min: 16, max: 1024 },
  maxHeapPercent: { what: 'of the heap in use before addresses that hold much get no more', max: 100 },
  maxAddressPercent: { what: 'that one address may take of what others have left of a total', max: 100 },
  maxClients: { what: 'clients' },
  maxClientsPerAddress: { what: 'clients at one address' },
  maxUnconfirmedPerAddress: { what: 'client IDs of one address that await confirmation' },
  maxSessions: { what: 'sessions' },
  maxSessionsPerClient: { what: 'sessions of one client', max: 1024 },
  maxReplyCacheBytes: { what: "memory promised to sessions' reply caches", min: KIB ** 2, max: 64 * KIB ** 3 },
  maxKerberosContexts: { what: 'Kerberos contexts that a server keeps' },
  maxGrants: { what: 'grants that a data server remembers', only: 'ds' },
  maxStateids: atMds('opens, locks, layouts and delegations together'),
  maxOpensPerClient: atMds('opens of one client'),
  maxLayoutsPerClient: atMds('layouts of one client'),
  maxLocksPerClient: atMds('lock owners of one client, counted once for each file'),
  maxLockedRanges: atMds('locked byte ranges'),
  maxLockedRangesPerClient: atMds('locked byte ranges of one client'),
  maxLockWaiters: atMds('requests that wait for a lock'),
  maxLockWaitersPerClient: atMds('requests of one client that wait for a lock'),
  maxNlmLocks: atMds('lock owners and shares of NFSv3 hosts'),
  maxOwners: atMds('open owners and lock owners of NFSv4.0'),
  maxOwnersPerClient: atMds('owners of one NFSv4.0 client'),
  maxCopies: atMds('copies that go on after their reply', 4096),
  maxCopiesPerClient: atMds('such copies of one client', 4096),
  maxCopyStateids: atMds('stateids from COPY_NOTIFY'),
  maxCopyStateidsPerClient: atMds('such stateids of one client', 65_536),
  maxAclEntries: { ...atMds('entries of an ACL', 1024), min: 8 },
  maxXattrBytes: atMds("bytes of an extended attribute's value", 64 * KIB),
  maxXattrBytesPerFile: { ...atMds("bytes of a file's extended attributes", 256 * KIB), min: KIB },
};

const isSize = (name: LimitName): boolean => name.includes('Bytes');

function namesFor(role: Role | 'up'): LimitName[] {
  return LIMIT_NAMES.filter((name) => role === 'up' || (DESCRIPTIONS[name].only ?? role) === role);
}

/** As `size` reads it. */
function formatSize(bytes: number): string {
  const power = UNITS.findLastIndex((_, each) => bytes % KIB ** each === 0);
  return `${bytes / KIB ** power}${UNITS[power]}`;
}

/** 65536, 64K, 64 KiB and 0.0625m are all the same. */
function size(min: number, max: number): (text: string) => number {
  return (text) => {
    const [, digits, unit = ''] = /^(\d+(?:\.\d+)?)\s*(?:([kmg])i?)?b?$/i.exec(text.trim()) ?? [];
    const bytes = Math.floor(Number(digits) * KIB ** UNITS.indexOf(unit.toUpperCase()));
    if (bytes >= min && bytes <= max) return bytes;
    throw new InvalidArgumentError(`Give a size from ${formatSize(min)} to ${formatSize(max)}.`);
  };
}

export function limitFlags(role: Role | 'up'): Option[] {
  return namesFor(role).map((name) => {
    const { what, min = 1, max = MOST_ENTRIES } = DESCRIPTIONS[name];
    const [value, parse, show] = isSize(name) ? ['size', size, formatSize] : ['n', values.integer, String];
    return flag(`${flagOfLimit(name)} <${value}>`, `the most ${what}`, parse(min, max))
      .default(DEFAULT_LIMITS[name], show(DEFAULT_LIMITS[name]))
      .helpGroup('Limits:');
  });
}

/** Puts them in force for this process. Those that its role has no flag for keep their defaults. */
export function applyLimits(flags: Partial<LimitFlags>, log: Logger): void {
  limits.configure(Object.fromEntries(LIMIT_NAMES.map((name) => [name, flags[name] ?? DEFAULT_LIMITS[name]])), log);
}

/** What `up` passes on to its data servers. */
export function dataServerLimitArgs(flags: LimitFlags): string[] {
  return namesFor('ds')
    .filter((name) => flags[name] !== DEFAULT_LIMITS[name])
    .map((name) => `${flagOfLimit(name)}=${flags[name]}`);
}
