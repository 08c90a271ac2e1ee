import type { JournalBounds, JournalEntry } from '../coordinator.ts';
import { checkIndex, checkNotTrimmed } from '../rules.ts';
import { type Connection, MAX_REPLY_ROWS } from './connection.ts';
import type { Layout } from './layout.ts';
import { get, rowsOf } from './transactions.ts';

/** Pages aim at this size, which even a slow link moves before a call's deadline. */
const PAGE_BYTES = 2 * 1024 * 1024;
const FIRST_PAGE_ROWS = 3;

export async function readBounds(etcd: Connection, layout: Layout): Promise<JournalBounds> {
  const [trimmed, last] = await etcd.read(layout.trimmed, layout.last);
  return { trimmed: layout.decodeNumber(trimmed), last: layout.decodeNumber(last) };
}

export async function* readEntries(etcd: Connection, layout: Layout, after: number): AsyncIterable<JournalEntry> {
  checkIndex(after, 0);
  let position = after;
  let end = Number.MAX_SAFE_INTEGER;
  let rows = FIRST_PAGE_ROWS;
  while (position < end) {
    const { last, entries } = await readPage(etcd, layout, position, Math.min(position + rows, end));
    end = Math.min(end, last);
    let bytes = 1;
    for (const entry of entries) {
      bytes += entry.length;
      yield { index: ++position, entry };
    }
    rows = Math.min(MAX_REPLY_ROWS, Math.ceil((entries.length * PAGE_BYTES) / bytes));
  }
}

/** The range names both its ends: given a limit instead, etcd would walk the rest of the journal to count it. */
async function readPage(
  etcd: Connection,
  layout: Layout,
  after: number,
  upTo: number,
): Promise<{ last: number; entries: Buffer[] }> {
  const reply = await etcd.transact({
    success: [get(layout.trimmed), get(layout.last), { request_range: layout.journalEntries(after, upTo) }],
  });
  const [trimmedRow, lastRow] = rowsOf(reply);
  const last = layout.decodeNumber(lastRow);
  checkNotTrimmed(after, { trimmed: layout.decodeNumber(trimmedRow), last });
  const entries = reply.responses[2]?.response_range.kvs.map(({ value }) => value) ?? [];
  if (after + entries.length < Math.min(upTo, last)) {
    throw new Error(`the journal in etcd has lost an entry between ${after + 1} and ${Math.min(upTo, last)}`);
  }
  return { last, entries };
}
