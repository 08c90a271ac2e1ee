import {
  defined,
  errorMessage,
  formatEndpoint,
  type Logger,
  parseEndpoint,
  SetupError,
  throttledWarning,
} from '@weft/runtime';
import { Etcd3, type IKeyValue, type IOptions, type ITxnRequest, type ITxnResponse } from 'etcd3';
import { closedError } from '../activities.ts';
import { CoordinatorUnavailable, MAX_JOURNAL_ENTRY_BYTES } from '../coordinator.ts';
import { get, rowsOf } from './transactions.ts';

const DEFAULT_PORT = 2379;
export const CALL_BUDGET_MS = 4000;

/** etcd limits a reply by its rows and gRPC by its bytes, 4 MiB by default. This many rows always fit. */
export const MAX_REPLY_ROWS = 64;

type Policy = NonNullable<NonNullable<IOptions['faultHandling']>['global']>;

/** etcd3's own policies repeat writes, and after a fault refuse all calls for 5 s. It only ever calls `execute`. */
const NO_POLICY = { execute: async (action: () => unknown) => action() } as unknown as Policy;

function openClient(url: string): Etcd3 {
  const [, scheme = 'http://', address = ''] = /^(https?:\/\/)?([^/]*)\/?$/.exec(url) ?? [];
  const endpoint = parseEndpoint(address, DEFAULT_PORT);
  if (!endpoint) throw new SetupError(`'${url}' is not an etcd URL; give --etcd one such as http://10.0.0.1:2379`);
  return new Etcd3({
    hosts: scheme + formatEndpoint(endpoint),
    faultHandling: { host: () => NO_POLICY, global: NO_POLICY },
    grpcOptions: {
      'grpc.enable_http_proxy': 0,
      'grpc.service_config_disable_resolution': 1,
      'grpc.initial_reconnect_backoff_ms': 100,
      'grpc.max_reconnect_backoff_ms': 500,
      'grpc.max_receive_message_length': (MAX_REPLY_ROWS + 1) * MAX_JOURNAL_ENTRY_BYTES,
      // Sockets of its own for each service: a renewal does not queue behind the journal, nor is a dead socket reused.
      'grpc.use_local_subchannel_pool': 1,
    },
  });
}

/** gRPC's account of a failure, without its boilerplate and on one line. */
function causeOf(error: unknown): string {
  const message = errorMessage(error);
  if (message.includes('DEADLINE_EXCEEDED')) return 'no answer in time';
  return (
    /\bconnect (E[A-Z]+)\b/.exec(message)?.[1] ?? message.replace(/\s*Resolution note:\s*$/, '').replace(/\s+/g, ' ')
  );
}

export type Request<T> = (client: Etcd3, options: { deadline: number }) => Promise<T>;

/** The members of an etcd cluster. Calls go to the one that answered last, and when it fails to the next. */
export class Connection {
  private readonly members: { readonly url: string; readonly client: Etcd3 }[];
  private current = 0;
  private isClosed = false;
  private readonly warn: ReturnType<typeof throttledWarning>;

  constructor(urls: readonly string[], log: Logger) {
    if (urls.length === 0) throw new SetupError('no etcd is named; give --etcd the URL of one');
    this.members = urls.map((url) => ({ url, client: openClient(url) }));
    this.warn = throttledWarning(log);
  }

  /** Tries each member in turn. `request` must be safe to repeat, since a failed attempt may yet take effect. */
  call<T>(request: Request<T>, budgetMs = CALL_BUDGET_MS): Promise<T> {
    return this.attempt(request, this.members.length, budgetMs);
  }

  /** For a request whose answer would mislead if it were repeated. */
  callOnce<T>(request: Request<T>): Promise<T> {
    return this.attempt(request, 1, CALL_BUDGET_MS);
  }

  transact(transaction: ITxnRequest, budgetMs?: number): Promise<ITxnResponse> {
    return this.call((client, options) => client.kv.txn(transaction, options), budgetMs);
  }

  /** The keys as they were at one moment. */
  async read(...keys: Buffer[]): Promise<(IKeyValue | undefined)[]> {
    return rowsOf(await this.transact({ success: keys.map(get) }));
  }

  /** For work that outlasts outages: logs one, and passes on any other error. */
  tolerateOutage(error: unknown): void {
    if (!(error instanceof CoordinatorUnavailable)) throw error;
    if (!this.isClosed) this.warn({}, `${error.message}; trying again`);
  }

  close(): void {
    this.isClosed = true;
    for (const { client } of this.members) client.close();
  }

  private async attempt<T>(request: Request<T>, attempts: number, budgetMs: number): Promise<T> {
    const giveUpAt = performance.now() + budgetMs;
    // A member that hangs must leave time for another.
    const attemptMs = attempts > 1 ? budgetMs / 2 : budgetMs;
    const first = this.current;
    const failures: string[] = [];
    do {
      if (this.isClosed) throw closedError();
      const position = (first + failures.length) % this.members.length;
      const { url, client } = defined(this.members[position], 'the etcd member');
      try {
        const deadline = Date.now() + Math.min(attemptMs, giveUpAt - performance.now());
        const reply = await request(client, { deadline });
        this.current = position;
        return reply;
      } catch (error) {
        failures.push(`${url} (${causeOf(error)})`);
        if (this.current === position) this.current = (position + 1) % this.members.length;
      }
    } while (failures.length < attempts && performance.now() < giveUpAt);
    throw new CoordinatorUnavailable(`cannot use etcd at ${failures.join(' or ')}`);
  }
}
