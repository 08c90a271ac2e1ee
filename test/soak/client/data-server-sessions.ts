import { hasStatus, NfsError } from '@weft/nfs';
import { type Results, Session, type Step } from '@weft/nfs-client';
import { NoReply } from '@weft/rpc';
import { type Endpoint, errorCode, ignore, resolvesWithin } from '@weft/runtime';
import { abandon, ROOT } from './mds-link.ts';

const TIMEOUT_MS = 2500;

/** The answers after which Linux goes to the metadata server. Any other would reach the application. */
const REFUSALS = ['PNFS_NO_LAYOUT', 'PNFS_IO_HOLE', 'BAD_STATEID', 'DELAY'] as const;

/** One client's sessions with the data servers. */
export class DataServerSessions {
  private readonly sessions = new Map<string, Promise<Session>>();

  constructor(
    private readonly owner: string,
    private readonly localAddress: string,
    private readonly signal: AbortSignal,
  ) {
    signal.addEventListener('abort', () => {
      for (const [host, session] of this.sessions) this.drop(host, session);
    });
  }

  async call<const Steps extends readonly Step[]>(
    server: Endpoint,
    ...steps: Steps
  ): Promise<Results<Steps> | 'refused' | 'unreachable'> {
    const opening = this.sessionWith(server);
    try {
      if (await resolvesWithin(opening, TIMEOUT_MS)) {
        const results = (await opening).call(...steps);
        if (await resolvesWithin(results, TIMEOUT_MS)) return await results;
      }
    } catch (error) {
      if (hasStatus(error, ...REFUSALS)) return 'refused';
      const isBroken = error instanceof NoReply || hasStatus(error, 'BADSESSION', 'STALE_CLIENTID');
      if (!isBroken && (error instanceof NfsError || !errorCode(error))) throw error;
    }
    this.drop(server.host, opening);
    return 'unreachable';
  }

  private sessionWith(server: Endpoint): Promise<Session> {
    this.signal.throwIfAborted();
    const { owner, localAddress } = this;
    const session =
      this.sessions.get(server.host) ??
      Session.open(server, { owner, localAddress, credential: ROOT, reservedPort: false, limits: { slots: 64 } });
    this.sessions.set(server.host, session);
    return session;
  }

  private drop(host: string, session: Promise<Session>): void {
    if (this.sessions.get(host) === session) this.sessions.delete(host);
    session.then(({ connection }) => abandon(connection), ignore);
  }
}
