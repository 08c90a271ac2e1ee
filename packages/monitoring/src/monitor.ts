import { type Eventually, limits } from '@weft/runtime';
import type { Page } from './http-server.ts';
import { ProcessFigures } from './process-figures.ts';
import { by, EXPOSITION_TYPE, exposition, type Family, Scrape } from './scrape.ts';

export interface Readiness {
  readonly isReady: boolean;
  /** One line: what it is doing, or what it waits for. */
  readonly reason: string;
}

export const ready = (reason: string): Readiness => ({ isReady: true, reason });
export const notReady = (reason: string): Readiness => ({ isReady: false, reason });

export function reportReadiness(scrape: Scrape, isReady: boolean): void {
  scrape.gauge('weft_ready', 'Whether the service is ready, as /readyz says.', isReady);
}

/** The labels that all of a server's metrics have. */
export type ServerLabels = { readonly role: 'control' | 'ds' | 'mds' | 'up'; readonly server?: string };

/** A service, as monitoring sees it. Neither method may wait for long, whatever has become of its peers. */
export interface Subject {
  readonly labels: ServerLabels;
  readiness(): Eventually<Readiness>;
  report?(scrape: Scrape): Eventually<void>;
}

export interface MonitorOptions {
  readonly role: ServerLabels['role'];
  readonly version: string;
  /** Why the process is not ready until its first service is watched. */
  readonly atFirst: string;
  /** Aborts when the process has been told to stop. */
  readonly signal: AbortSignal;
}

/** What a process shows on its HTTP port. It exists before the services, which add themselves as they start. */
export class Monitor {
  /** By path. */
  readonly pages = new Map<string, () => Eventually<Page>>();
  private readonly subjects: Subject[] = [];
  private readonly others: (() => Promise<readonly Family[]>)[] = [];
  private readonly process: ProcessFigures;

  constructor(private readonly options: MonitorOptions) {
    this.process = new ProcessFigures(options.version);
    this.pages.set('/healthz', () => ({ body: 'alive\n' }));
    this.pages.set('/readyz', async () => {
      const { isReady, reason } = await this.readiness();
      return { status: isReady ? 200 : 503, body: `${reason.replace(/\s+/g, ' ')}\n` };
    });
    this.pages.set('/metrics', async () => ({ type: EXPOSITION_TYPE, body: await exposition(await this.collect()) }));
  }

  watch(subject: Subject): void {
    this.subjects.push(subject);
  }

  /** Shows the metrics of another process beside this one's. */
  include(collect: () => Promise<readonly Family[]>): void {
    this.others.push(collect);
  }

  async collect(): Promise<Family[]> {
    const { role } = this.options;
    const own = new Scrape(this.subjects.find(({ labels }) => labels.role === role)?.labels ?? { role });
    this.process.report(own);
    if (role !== 'control')
      own.counter(
        'weft_limit_refusals_total',
        'The times that a client has reached a limit.',
        by('limit', limits.refusals),
      );
    const parts = await Promise.all([
      ...this.current().map(async (subject) => {
        const scrape = new Scrape(subject.labels);
        const [{ isReady }] = await Promise.all([subject.readiness(), subject.report?.(scrape)]);
        reportReadiness(scrape, isReady);
        return scrape.families;
      }),
      ...this.others.map((collect) => collect()),
    ]);
    return [...own.families, ...parts.flat()];
  }

  /** The first service that is not ready speaks for the process. */
  private async readiness(): Promise<Readiness> {
    const all = await Promise.all(this.current().map((subject) => subject.readiness()));
    return all.find(({ isReady }) => !isReady) ?? (all[0] as Readiness);
  }

  /** A service that is being taken apart is not asked anything. */
  private current(): readonly Subject[] {
    const { role, atFirst, signal } = this.options;
    const subjects = this.subjects.length === 0 ? [unready({ role }, atFirst)] : this.subjects;
    return signal.aborted ? subjects.map(({ labels }) => unready(labels, 'stopping')) : subjects;
  }
}

function unready(labels: ServerLabels, reason: string): Subject {
  return { labels, readiness: () => notReady(reason) };
}
