import { randomUUID } from 'node:crypto';
import type { FillSource } from '@weft/cluster';
import { hasStatus, NfsError, type Result } from '@weft/nfs';
import { op, Session } from '@weft/nfs-client';
import { type Endpoint, errorMessage, formatEndpoint, ignore, type Logger, throttledWarning } from '@weft/runtime';
import { XdrError } from '@weft/xdr';

export const IDLE_CHECK_MS = 5000;

type Remote = Extract<FillSource, { kind: 'remote' }>;

interface Source {
  readonly session: Promise<Session>;
  knowsReadPlus: boolean;
  reads: number;
  wasUsed: boolean;
}

/** Reads from other NFS servers, for copies between servers. The metadata server has checked their addresses. */
export class RemoteReader {
  private readonly sources = new Map<string, Source>();
  private readonly warn: ReturnType<typeof throttledWarning>;

  constructor(log: Logger) {
    this.warn = throttledWarning(log);
  }

  /** OFFLOAD_DENIED stands for every failure that says nothing about the file or the stateid. */
  async read(remote: Remote, offset: bigint, count: number): Promise<Result<'READ_PLUS'>> {
    const source = this.sourceAt(remote);
    source.reads++;
    source.wasUsed = true;
    try {
      return await readFrom(source, remote, offset, count);
    } catch (error) {
      if (hasStatus(error, 'STALE', 'PARTNER_NO_AUTH', 'IO')) throw error;
      if (hasStatus(error, 'DELAY', 'GRACE')) throw new NfsError('DELAY');
      if (!hasStatus(error, 'PNFS_NO_LAYOUT', 'PNFS_IO_HOLE', 'BAD_STATEID')) {
        this.warn(
          { address: formatEndpoint(remote), cause: errorMessage(error) },
          'cannot read from the source of a copy',
        );
        this.close(formatEndpoint(remote), source);
      }
      throw new NfsError('OFFLOAD_DENIED');
    } finally {
      source.reads--;
    }
  }

  /** To be called every `IDLE_CHECK_MS`. */
  closeIdle(): void {
    for (const [address, source] of this.sources) {
      if (source.reads === 0 && !source.wasUsed) this.close(address, source);
      source.wasUsed = false;
    }
  }

  private sourceAt(endpoint: Endpoint): Source {
    const address = formatEndpoint(endpoint);
    const source = this.sources.get(address) ?? {
      session: open(endpoint),
      knowsReadPlus: true,
      reads: 0,
      wasUsed: true,
    };
    this.sources.set(address, source);
    return source;
  }

  private close(address: string, source: Source): void {
    if (this.sources.get(address) !== source) return;
    this.sources.delete(address);
    source.session.then((session) => session.close(), ignore);
  }
}

function open({ host, port }: Endpoint): Promise<Session> {
  const credential = { uid: 0, gid: 0, groups: [] };
  return Session.open({ host, port }, { owner: `weft copy ${randomUUID()}`, credential, minorVersion: 2 });
}

async function readFrom(source: Source, remote: Remote, offset: bigint, count: number): Promise<Result<'READ_PLUS'>> {
  const session = await source.session;
  const { user, stateid } = remote;
  if (source.knowsReadPlus) {
    try {
      return (await session.callAs(user, op.PUTFH(remote), op.READ_PLUS({ stateid, offset, count })))[1];
    } catch (error) {
      if (!hasStatus(error, 'NOTSUPP', 'OP_ILLEGAL') && !(error instanceof XdrError)) throw error;
      source.knowsReadPlus = false;
    }
  }
  const [, { eof, data }] = await session.callAs(user, op.PUTFH(remote), op.READ({ stateid, offset, count }));
  return { eof, segments: [{ kind: 'data', offset, data }] };
}
