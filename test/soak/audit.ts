/** The checks that need a cluster at rest. They look at the disks, and take no server's word for what is there. */
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { type FileId, markOf } from '@weft/cluster';
import { LmdbFile } from '@weft/lmdb-file';
import { errorMessage } from '@weft/runtime';
import { eventually } from '../support/eventually.ts';
import { type Check, type Findings, Violation } from './findings.ts';
import { METADATA_SERVERS, type Rig, SLOTS } from './rig.ts';
import type { Workload } from './workloads/lanes.ts';

export async function audit(rig: Rig, workloads: readonly Workload[], findings: Findings): Promise<void> {
  await within(60_000, 'progress', () => requireHealth(rig));
  const fileIds = await Promise.all(workloads.map((workload) => workload.fileIds()));
  const live = new Set(
    fileIds.flat().flatMap((id) => [id, markOf(Number(id) as FileId)].map((each) => each.toString(16))),
  );
  await Promise.all([
    within(30_000, 'copies', async () => {
      const { copies } = await requireHealth(rig);
      for (let slot = 0; slot < SLOTS; slot++) await requireEqualCopies(rig, slot, copies, live);
    }),
    ...workloads.map((workload) => workload.verify()),
  ]);
  await within(30_000, 'copies', () => requireEqualMetadata(rig));
  findings.checked.add('audits of every file, and of every copy on the disks');
}

async function within(timeoutMs: number, check: Check, require: () => Promise<unknown>): Promise<void> {
  await eventually(require, { timeoutMs, intervalMs: 500 }).catch((error) => {
    throw new Violation(check, `after ${timeoutMs / 1000} s at rest, ${errorMessage(error)}`);
  });
}

async function requireHealth({ control }: Rig): Promise<{ copies: number }> {
  const { health, reason, metadataCopies, copies } = await control.status();
  if (health !== 'ok') throw new Error(`the cluster is ${health}: ${reason}`);
  if (metadataCopies < METADATA_SERVERS) throw new Error(`the metadata has ${metadataCopies} copies`);
  return { copies };
}

async function requireEqualCopies(rig: Rig, slot: number, copies: number, live: ReadonlySet<string>): Promise<void> {
  const holders = rig
    .all('ds')
    .map(({ name, server }) => ({ name, folder: join(server.data, 'slots', String(slot)) }))
    .filter(({ folder }) => existsSync(folder));
  const names = holders.map(({ name }) => name).join(', ');
  if (holders.length !== copies) throw new Error(`slot ${slot} should have ${copies} copies, and is on ${names}`);
  const listings = await Promise.all(holders.map(({ folder }) => readdir(folder)));
  for (const file of new Set(listings.flat())) {
    // A component with no bytes reads as a missing one does.
    const contents = await Promise.all(
      holders.map(({ folder }, index) =>
        listings[index]?.includes(file) ? readFile(join(folder, file)) : Buffer.of(),
      ),
    );
    const where = `component ${file} of slot ${slot}, with ${contents.map(({ length }) => length).join(', ')} bytes on ${names},`;
    if (!contents.every((content) => content.equals(contents[0] as Buffer))) throw new Error(`${where} differs`);
    if (!live.has(file) && contents[0]?.length) throw new Error(`${where} belongs to no file`);
  }
}

async function requireEqualMetadata(rig: Rig): Promise<void> {
  const digests = new Set<string>();
  for (const { server } of rig.all('mds')) {
    const file = new LmdbFile(join(server.data, 'metadata.mdb'));
    const hash = createHash('sha1');
    for (const { key, value } of file.rows(Buffer.of(0), Buffer.of(0xff))) hash.update(key).update(value);
    await file.close();
    digests.add(hash.digest('hex'));
  }
  if (digests.size > 1) throw new Error("the metadata servers' records differ");
}
