import { op } from '@weft/nfs-client';
import type { Stage, Workload } from './lanes.ts';
import { startLocks } from './locks.ts';
import { Names } from './names.ts';
import { Offloads } from './offloads.ts';
import { startRegisters } from './registers.ts';
import { startScribbler, startSharedFile } from './shared-files.ts';
import { startVersions } from './versions.ts';

export async function startWorkloads(stage: Stage): Promise<Workload[]> {
  const anyone = stage.random.pick(stage.clients);
  const [, { filehandle: root }] = await anyone.call(op.PUTROOTFH(), op.GETFH());
  await startLocks(stage, root);
  startVersions(stage, root);
  return Promise.all([
    startRegisters(stage, root, anyone),
    Offloads.start(stage, root, anyone),
    startScribbler(stage, root, anyone),
    ...stage.clients.flatMap((client) => [startSharedFile(stage, root, client), Names.start(stage, root, client)]),
  ]);
}
