import { defined, errorMessage, type Logger, type Login, SetupError, throttledWarning, Watched } from '@weft/runtime';
import type { Etcd3, IKeyValue, ITxnRequest, ITxnResponse } from 'etcd3';
import { closedError } from '../activities.ts';
import { CoordinatorUnavailable } from '../coordinator.ts';
import { connectMember, type Member } from './connect-member.ts';
import { get, rowsOf } from './transactions.ts';

export { MAX_REPLY_ROWS } from './connect-member.ts';

export const CALL_BUDGET_MS = 4000;
/** Longer than any call or stream lasts. */
const RETIREMENT_MS = 15_000;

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
  private members: readonly Member[];
  private current = 0;
  private readonly life = new AbortController();
  private readonly warn: ReturnType<typeof throttledWarning>;

  constructor(urls: readonly string[], log: Logger, login = new Watched<Login>({})) {
    if (urls.length === 0) throw new SetupError('no etcd is named; give --etcd the URL of one');
    const connectAll = (): Member[] => urls.map((url) => connectMember(url, login.current));
    this.members = connectAll();
    let replacing = Promise.resolve();
    login.onChange(() => {
      replacing = replacing.then(() => this.replaceMembers(connectAll()));
    }, this.life.signal);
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
    if (!this.life.signal.aborted) this.warn({}, `${error.message}; trying again`);
  }

  close(): void {
    this.life.abort();
    for (const member of this.members) member.close();
  }

  /** The new ones connect and log in first, which may take longer than the renewal of a lease can wait. */
  private async replaceMembers(fresh: readonly Member[]): Promise<void> {
    const options = { deadline: Date.now() + CALL_BUDGET_MS };
    await Promise.allSettled(
      fresh.flatMap(({ client }) => [
        client.kv.txn({}, options),
        client.leaseClient.leaseTimeToLive({ ID: 0 }, options),
      ]),
    );
    const retired = this.life.signal.aborted ? fresh : this.members;
    for (const member of retired) setTimeout(() => member.close(), RETIREMENT_MS).unref();
    this.members = fresh;
  }

  private async attempt<T>(request: Request<T>, attempts: number, budgetMs: number): Promise<T> {
    const giveUpAt = performance.now() + budgetMs;
    // A member that hangs must leave time for another.
    const attemptMs = attempts > 1 ? budgetMs / 2 : budgetMs;
    const first = this.current;
    const failures: string[] = [];
    do {
      if (this.life.signal.aborted) throw closedError();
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
