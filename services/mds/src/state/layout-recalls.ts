import type { Filehandles, FileId } from '@weft/cluster';
import { ALL_ONES, type Status } from '@weft/nfs';
import type { Client } from '@weft/nfs-server';
import { deferred, resolvesWithin } from '@weft/runtime';
import type { LayoutTable } from './layout-table.ts';
import { advance, type LayoutState, stateidOf } from './state-table.ts';

const LONGEST_RECALL_MS = 15_000;
const DELAY_RETRY_MS = 100;

export interface Recalled {
  readonly client: Client;
  /** The client's answer to CB_LAYOUTRECALL, if it gave one. */
  readonly answer: Status | undefined;
  readonly outcome: 'returned' | 'forgotten' | 'revoked';
}

/** Takes layouts back (RFC 8881 §12.5.5). A recall is a courtesy: what makes it safe is the fence that ends it. */
export class LayoutRecalls {
  readonly outcomes: Record<Recalled['outcome'], number> = { returned: 0, forgotten: 0, revoked: 0 };
  private readonly running = new Map<LayoutState, Promise<Recalled>>();
  private readonly patienceMs: number;

  constructor(
    private readonly layouts: LayoutTable,
    private readonly handles: Filehandles,
    leaseSeconds: number,
  ) {
    this.patienceMs = Math.min(leaseSeconds * 1000, LONGEST_RECALL_MS);
  }

  recallFile(file: FileId): Promise<Recalled[]> {
    return Promise.all(this.layouts.on(file).map((layout) => this.recall(layout)));
  }

  /** Joins the recall of the layout that is under way, if there is one. */
  recall(layout: LayoutState, patienceMs = this.patienceMs): Promise<Recalled> {
    const recall = this.running.get(layout) ?? this.run(layout, patienceMs).finally(() => this.running.delete(layout));
    this.running.set(layout, recall);
    return recall;
  }

  private async run(layout: LayoutState, patienceMs: number): Promise<Recalled> {
    const { client, file, reference } = layout;
    const deadline = performance.now() + patienceMs;
    const gone = deferred();
    const isGoneWithin = (ms: number): Promise<boolean> => resolvesWithin(gone.promise, Math.max(0, ms));
    layout.recalled = gone;
    advance(layout);
    const scope = {
      kind: 'file',
      filehandle: this.handles.handleOf(file),
      offset: 0n,
      length: ALL_ONES,
      stateid: stateidOf(layout),
    } as const;

    let answer: Status | undefined;
    do
      answer = await client.callBack('CB_LAYOUTRECALL', { type: 'files', ioMode: 'any', changed: false, scope }, [
        reference,
      ]);
    while (answer === 'DELAY' && performance.now() < deadline && !(await isGoneWithin(DELAY_RETRY_MS)));

    const wasReturned = await isGoneWithin(answer === 'OK' ? deadline - performance.now() : 0);
    // Also after a return: that may still be waiting for the data servers.
    await this.layouts.takeBack(layout);
    const otherwise = answer === 'NOMATCHING_LAYOUT' ? 'forgotten' : 'revoked';
    const outcome = wasReturned && !client.isGone ? 'returned' : otherwise;
    this.outcomes[outcome]++;
    return { client, answer, outcome };
  }
}
