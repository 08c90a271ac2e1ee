/** How admin commands find a `weft up` on this machine: it leaves a note in its folder, and one in the user's. */
import { readlinkSync } from 'node:fs';
import { mkdir, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { ignore, SetupError } from '@weft/runtime';

const NOTE_VERSION = 1;
const NOTE_FILE = 'up.json';

export interface LocalCluster {
  readonly data: string;
  readonly keyFile: string;
  readonly control: string;
  readonly nfs: string;
}

interface Note extends LocalCluster {
  readonly version: number;
  readonly pid: number;
  readonly startedAt: string;
  readonly network: string;
}

function notesFolder(): string {
  return join(process.env.XDG_STATE_HOME || join(homedir(), '.local/state'), 'weft/up');
}

/** Addresses mean nothing in another network namespace. */
function networkNamespace(): string {
  return readlinkSync('/proc/self/ns/net');
}

/** With the pid, this names one process for good. Undefined when there is none. */
async function startTime(pid: number): Promise<string | undefined> {
  const stat = await readFile(`/proc/${pid}/stat`, 'utf8').catch(ignore);
  const fields = stat?.slice(stat.lastIndexOf(')') + 2).split(' ');
  return fields?.[0] === 'Z' ? undefined : fields?.[19];
}

/** Returns the function that takes the notes away. The user's folder may well not be writable, which is no fault. */
export async function announceCluster(cluster: LocalCluster): Promise<() => Promise<unknown>> {
  const { pid } = process;
  const note = { version: NOTE_VERSION, ...cluster, pid, startedAt: await startTime(pid), network: networkNamespace() };
  const files = [join(cluster.data, NOTE_FILE), join(notesFolder(), `${pid}.json`)];
  await mkdir(notesFolder(), { recursive: true, mode: 0o700 }).catch(ignore);
  await listedClusters();
  await Promise.allSettled(files.map((file) => writeFile(file, `${JSON.stringify(note)}\n`, { mode: 0o600 })));
  return () => Promise.allSettled(files.map((file) => rm(file)));
}

async function readNote(file: string): Promise<Note | 'stale' | undefined> {
  const note: Note | undefined = await readFile(file, 'utf8').then(JSON.parse).catch(ignore);
  if (note?.version !== NOTE_VERSION) return undefined;
  return (await startTime(note.pid)) === note.startedAt ? note : 'stale';
}

/** It also clears away the notes of processes that were killed. */
async function listedClusters(): Promise<LocalCluster[]> {
  const clusters: LocalCluster[] = [];
  for (const name of await readdir(notesFolder()).catch(() => [])) {
    const file = join(notesFolder(), name);
    const note = await readNote(file);
    if (note === 'stale') await rm(file).catch(ignore);
    else if (note?.network === networkNamespace()) clusters.push(note);
  }
  return clusters;
}

/** The `weft up` of the folder `data`, or else the only one that is running. Undefined when none is. */
export async function findCluster(data: string | undefined): Promise<LocalCluster | undefined> {
  if (data !== undefined) {
    const note = await readNote(join(data, NOTE_FILE));
    if (note && note !== 'stale') return note;
    throw new SetupError(`no 'weft up' is running on ${data}; start one, or check --data`);
  }
  const clusters = await listedClusters();
  if (clusters.length <= 1) return clusters[0];
  throw new SetupError(
    `several clusters are running (${clusters.map((each) => each.data).join(', ')}); choose one with --data`,
  );
}
