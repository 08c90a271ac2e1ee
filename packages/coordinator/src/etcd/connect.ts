import { checkFormatVersion, type Logger, type Login, SetupError, sleep, type Watched } from '@weft/runtime';
import { type Coordinator, CoordinatorUnavailable } from '../coordinator.ts';
import { CALL_BUDGET_MS, Connection } from './connection.ts';
import { EtcdCoordinator } from './etcd-coordinator.ts';
import { encodeNumber, FORMAT_VERSION, Layout } from './layout.ts';
import { get, isMissing, put, rowsOf } from './transactions.ts';

const RETRY_MS = 200;
const SHORTEST_ATTEMPT_MS = 1000;

/** Twice this much of the journal, at its fastest, must fit etcd's default quota of 2 GiB. */
const DEFAULT_HISTORY_MS = 10_000;

export interface EtcdOptions {
  readonly urls: readonly string[];
  /** Comes before every key, such as `/weft/`. */
  readonly prefix: string;
  readonly login?: Watched<Login>;
  readonly log: Logger;
  /** Ends the wait for etcd. The coordinator itself lasts until it is closed. */
  readonly signal: AbortSignal;
  /** How long to wait for etcd at the start. */
  readonly patienceMs: number;
  /** How old etcd's history must be before a trim compacts it. */
  readonly historyMs?: number;
}

export async function connectEtcdCoordinator(options: EtcdOptions): Promise<Coordinator> {
  const { urls, prefix, log, signal, historyMs = DEFAULT_HISTORY_MS } = options;
  const etcd = new Connection(urls, log, options.login);
  const layout = new Layout(prefix);
  try {
    const format = await unlessAborted(signal, waitForFormat(etcd, layout, options));
    checkFormatVersion(`the cluster below ${prefix} in etcd`, format, FORMAT_VERSION);
  } catch (error) {
    etcd.close();
    throw error;
  }
  return new EtcdCoordinator(etcd, layout, historyMs);
}

async function waitForFormat(etcd: Connection, layout: Layout, options: EtcdOptions): Promise<number> {
  const { log, signal, patienceMs } = options;
  const giveUpAt = performance.now() + patienceMs;
  for (let attempt = 1; ; attempt++) {
    signal.throwIfAborted();
    try {
      const budgetMs = Math.min(CALL_BUDGET_MS, Math.max(SHORTEST_ATTEMPT_MS, giveUpAt - performance.now()));
      return await establishFormat(etcd, layout, budgetMs);
    } catch (error) {
      if (!(error instanceof CoordinatorUnavailable) || signal.aborted) throw error;
      if (performance.now() >= giveUpAt) throw new SetupError(`${error.message}; ${adviceFor(error)}`);
      if (attempt === 1) log.warn(`${error.message}, waiting for it; ${adviceFor(error)}`);
    }
    await sleep(RETRY_MS, signal);
  }
}

function adviceFor({ message }: Error): string {
  if (/certificate|\bTLS\b|\bSSL\b/i.test(message)) return 'check --etcd-ca, --etcd-cert and the scheme of --etcd';
  if (/authentication|user name|permission denied/i.test(message)) return 'check --etcd-user and --etcd-password-file';
  return 'start etcd, or give --etcd its client URLs';
}

/** Reads the format of the cluster, and makes the cluster if there is none. */
async function establishFormat(etcd: Connection, layout: Layout, budgetMs: number): Promise<number> {
  // A plain read comes first because an etcd that is over its quota refuses whatever might write.
  const [format] = rowsOf(await etcd.transact({ success: [get(layout.format)] }, budgetMs));
  if (format) return layout.decodeNumber(format);
  const counters = [layout.epoch, layout.last, layout.trimmed];
  const creation = {
    compare: [layout.format, ...counters].map(isMissing),
    success: [put(layout.format, encodeNumber(FORMAT_VERSION)), ...counters.map((key) => put(key, encodeNumber(0)))],
    failure: [get(layout.format)],
  };
  const reply = await etcd.transact(creation, budgetMs);
  return reply.succeeded ? FORMAT_VERSION : layout.decodeNumber(rowsOf(reply)[0]);
}

/** Settles like `work`, or rejects as soon as `signal` aborts. */
function unlessAborted<T>(signal: AbortSignal, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    signal.addEventListener('abort', abort);
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}
