import { type Call, type Channel, type Credential, RpcRefusal, type User } from '@weft/rpc';
import { formatEndpoint, type Logger, throttledWarning } from '@weft/runtime';
import { Networks } from './networks.ts';

export const SQUASH_MODES = ['root', 'all', 'none'] as const;

export interface ExportRules {
  /** Networks in CIDR form. */
  readonly allow: string[];
  readonly squash: (typeof SQUASH_MODES)[number];
  readonly anyPort: boolean;
}

const NOBODY_ID = 65534;
const NOBODY: User = { uid: NOBODY_ID, gid: NOBODY_ID, groups: [] };
const FIRST_UNRESERVED_PORT = 1024;

export function squashed(credential: Credential, squash: ExportRules['squash']): User {
  if (!credential || squash === 'all') return NOBODY;
  const { uid, gid, groups } = credential;
  if (squash === 'none' || (uid !== 0 && gid !== 0 && !groups.includes(0))) return credential;
  const notRoot = (id: number): number => (id === 0 ? NOBODY_ID : id);
  return { uid: notRoot(uid), gid: notRoot(gid), groups: groups.map(notRoot) };
}

/** Who may use the file system, and as whom. The metadata server and every data server apply the same rules. */
export class ExportPolicy {
  private readonly networks: Networks;
  private readonly admitted = new WeakSet<Channel>();
  private readonly warn: ReturnType<typeof throttledWarning>;

  constructor(
    readonly rules: ExportRules,
    log: Logger,
  ) {
    this.networks = new Networks(rules.allow);
    this.warn = throttledWarning(log);
  }

  allows(host: string): boolean {
    return this.networks.has(host);
  }

  /** The user that a call acts as. A wrong source port is refused as `tooWeak`, which lets a client tell the two apart. */
  admit({ connection, credential }: Call<Channel>): User {
    if (!this.admitted.has(connection)) {
      const { remote } = connection;
      if (!this.allows(remote.host)) {
        this.warn({ client: formatEndpoint(remote) }, 'refused a client outside the allowed networks; see --allow');
        throw new RpcRefusal({ kind: 'authError', why: 'badCredential' });
      }
      if (!this.rules.anyPort && remote.port >= FIRST_UNRESERVED_PORT) {
        this.warn({ client: formatEndpoint(remote) }, 'refused a client with a source port above 1023; see --any-port');
        throw new RpcRefusal({ kind: 'authError', why: 'tooWeak' });
      }
      this.admitted.add(connection);
    }
    return squashed(credential, this.rules.squash);
  }
}
