import { randomUUID } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { silentLogger } from '@weft/runtime';
import { onTestFinished } from 'vitest';
import {
  type Coordinator,
  connectEtcdCoordinator,
  type Entry,
  type EtcdOptions,
  type JournalEntry,
  openEmbeddedCoordinator,
  type Term,
} from '../src/index.ts';

export const bytes = (text: string): Buffer => Buffer.from(text);
export const forever = (): AbortSignal => new AbortController().signal;
export const newPrefix = (): string => `/${randomUUID()}/`;

export async function newFolder(): Promise<string> {
  const folder = await mkdtemp(join(tmpdir(), 'weft-coordinator-'));
  onTestFinished(() => rm(folder, { recursive: true, force: true }));
  return folder;
}

function closedAfterTest(coordinator: Coordinator): Coordinator {
  onTestFinished(() => coordinator.close());
  return coordinator;
}

export async function openEmbedded(folder: string): Promise<Coordinator> {
  return closedAfterTest(await openEmbeddedCoordinator(folder));
}

export async function connect(options: Partial<EtcdOptions> & Pick<EtcdOptions, 'urls'>): Promise<Coordinator> {
  const defaults = { prefix: newPrefix(), log: silentLogger, signal: forever(), patienceMs: 20_000 };
  return closedAfterTest(await connectEtcdCoordinator({ ...defaults, ...options }));
}

export function lead(coordinator: Coordinator, name = 'me'): Promise<Term> {
  return coordinator.campaign(bytes(name), forever());
}

export async function textAt(coordinator: Coordinator, key: string): Promise<string | undefined> {
  return (await coordinator.get(key))?.value.toString();
}

export function texts(entries: readonly Entry[]): string[] {
  return entries.map(({ key, value }) => `${key}=${value}`);
}

/** Every listing that a new watch is given, as it arrives. */
export function listings(coordinator: Coordinator, prefix: string, signal = forever()): string[][] {
  const seen: string[][] = [];
  coordinator.watch(prefix, signal, (entries) => seen.push(texts(entries)));
  return seen;
}

export async function journalOf(coordinator: Coordinator, after: number): Promise<JournalEntry[]> {
  const entries: JournalEntry[] = [];
  for await (const entry of coordinator.readJournal(after)) entries.push(entry);
  return entries;
}

export function numbered(first: number, last: number): JournalEntry[] {
  return Array.from({ length: last - first + 1 }, (_, i) => ({ index: first + i, entry: bytes(`entry ${first + i}`) }));
}

export async function appendAll(term: Term, entries: readonly JournalEntry[]): Promise<void> {
  for (const { index, entry } of entries) await term.append(index, entry);
}
