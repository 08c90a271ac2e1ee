import type { CopyFault } from '@weft/cluster';
import type { Bytes } from '@weft/xdr';

/** What one copy has of one chunk. */
export interface View {
  readonly name: string;
  /** How much of the chunk is inside the component. */
  readonly length: number;
  readonly isHole: boolean;
  /** Of the whole chunk, with zeros past the end. Undefined when the disk cannot read it. */
  readonly digest: Bytes | undefined;
}

export interface Verdict {
  /** A copy that is right. Undefined when nothing shows which one is. */
  readonly source: View | undefined;
  readonly faults: ReadonlyMap<string, CopyFault>;
}

/**
 * Decides which copy of a chunk is right. A disk loses bytes and changes them, and does not invent them: so data
 * beats a missing end or a hole, and then the majority wins. `preferred` settles a tie.
 */
export function judge(views: readonly View[], preferred: string): Verdict {
  const readable = views.filter(({ digest }) => digest !== undefined);
  const longest = readable.filter(({ length }) => readable.every((other) => other.length <= length));
  const fullest = longest.some(({ isHole }) => !isHole) ? longest.filter(({ isHole }) => !isHole) : longest;
  const votesFor = ({ digest }: View): number => fullest.filter((other) => other.digest === digest).length;
  const chosen =
    fullest.find((view) => 2 * votesFor(view) > fullest.length) ?? fullest.find(({ name }) => name === preferred);
  // A copy that cannot be read may be the only one that has not lost these bytes.
  const isOutweighed = (source: View): boolean =>
    views.some((view) => view.length > source.length || (source.isHole && !view.isHole));
  const source = chosen && !isOutweighed(chosen) ? chosen : undefined;

  const faults = new Map<string, CopyFault>();
  for (const view of views) {
    if (view.digest === undefined) faults.set(view.name, 'unreadable');
    else if (views.some(({ length }) => length > view.length)) faults.set(view.name, 'short');
    else if (chosen && view.digest === chosen.digest) continue;
    else faults.set(view.name, chosen ? 'differs' : 'disputed');
  }
  return { source, faults };
}
