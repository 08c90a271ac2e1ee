import { type Call, type Channel, type Credential, type Encryption, type Flavor, RpcRefusal } from '@weft/rpc';
import { formatEndpoint, type Logger, throttledWarning } from '@weft/runtime';
import { Networks } from './networks.ts';

const FIRST_UNRESERVED_PORT = 1024;

/** All that the export rules ask of a call, but for its user. */
export interface Origin {
  readonly host: string;
  readonly hasReservedPort: boolean;
  readonly flavor: Flavor;
  readonly encryption: Encryption;
  /** The same for equal origins. */
  readonly key: string;
}

/** Who a request is from, before squashing. */
export interface Caller {
  readonly origin: Origin;
  readonly credential: Credential;
}

export function originOf({ host, hasReservedPort, flavor, encryption }: Omit<Origin, 'key'>): Origin {
  return { host, hasReservedPort, flavor, encryption, key: [host, hasReservedPort, flavor, encryption].join() };
}

/** Whom some export admits. */
export interface Admission {
  /** Networks in CIDR form. */
  readonly allow: string[];
  /** The narrowest network of the two lists decides. */
  readonly deny: string[];
  readonly anyPort: boolean;
}

/** Turns away those whom no export admits, before they can make any state. Every server has the same one. */
export class Door {
  /** Until then it is shut. */
  isSet = false;
  private allowed = new Networks([]);
  private denied = new Networks([]);
  private anyPort = false;
  private admitted = new WeakMap<Channel, Origin>();
  private readonly warn: ReturnType<typeof throttledWarning>;

  constructor(log: Logger) {
    this.warn = throttledWarning(log);
  }

  /** It binds connections that are open already, too. */
  set({ allow, deny, anyPort }: Admission): void {
    this.allowed = new Networks(allow);
    this.denied = new Networks(deny);
    this.anyPort = anyPort;
    this.isSet = true;
    this.admitted = new WeakMap();
  }

  allows(host: string): boolean {
    return this.allowed.longestPrefixOf(host) > this.denied.longestPrefixOf(host);
  }

  /** For the programs that do not mind the source port. */
  requireAllowed({ remote }: Channel): void {
    if (this.allows(remote.host)) return;
    const advice = 'refused a client outside the allowed networks; see --allow and --exports';
    this.warn({ client: formatEndpoint(remote) }, advice);
    throw new RpcRefusal({ kind: 'authError', why: 'badCredential' });
  }

  /** A wrong source port is refused as `tooWeak`, which lets a client tell the two refusals apart. */
  admit({ connection, flavor }: Call<Channel>): Origin {
    const { encryption } = connection;
    const known = this.admitted.get(connection);
    if (known?.flavor === flavor && known.encryption === encryption) return known;
    this.requireAllowed(connection);
    const { remote } = connection;
    const hasReservedPort = remote.port < FIRST_UNRESERVED_PORT;
    if (!this.anyPort && !hasReservedPort) {
      this.warn({ client: formatEndpoint(remote) }, 'refused a client with a source port above 1023; see --any-port');
      throw new RpcRefusal({ kind: 'authError', why: 'tooWeak' });
    }
    const origin = originOf({ host: remote.host, hasReservedPort, flavor, encryption });
    this.admitted.set(connection, origin);
    return origin;
  }
}
