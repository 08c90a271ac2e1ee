import { eventually } from '../../support/eventually.ts';
import { Violation } from '../findings.ts';
import { METADATA_SERVERS } from '../rig.ts';
import type { Victim } from '../victim.ts';
import type { Fault, Scene } from './scene.ts';

const ADMISSION_TIMEOUT_MS = 90_000;
const MIB = 2 ** 20;

/** To the last block, or only past the reserve at which a server begins to refuse. */
export const fillDisk: Fault = async (scene) => {
  const victim = scene.takeOne('ds', 'mds');
  if (!victim) return false;
  const leaveBytes = scene.random.pick([0, 5 * MIB]);
  scene.note(`${victim.name}, with ${leaveBytes} bytes left`);
  await scene.rig.whileFull(async () => {
    const makeRoom = await victim.fillDisk(leaveBytes);
    await scene.wait(1000, 5000);
    await makeRoom();
  });
  return true;
};

export const wipeDisk: Fault = async (scene) => {
  const victim = scene.takeOne('ds', 'mds');
  if (!victim || (victim.role === 'mds' && !mayWipeMds(scene))) return false;
  scene.note(victim.name);
  await victim.kill();
  await scene.outage();
  if (victim.role === 'ds') return startEmptied(scene, victim);
  await wipeMds(victim);
  return true;
};

const roundsWithWipe = new WeakSet<object>();

/** Once in a round, and only when the other two have all the metadata. */
export function mayWipeMds({ setting: { status } }: Scene): boolean {
  if (status.metadataCopies < METADATA_SERVERS || roundsWithWipe.has(status)) return false;
  roundsWithWipe.add(status);
  return true;
}

export async function wipeMds(victim: Victim): Promise<void> {
  await victim.hideFolder();
  await victim.destroyHiddenFolder();
  victim.start();
}

/**
 * Starts a data server on an empty folder. Control must refuse it if the old one has the last current copy of a slot,
 * and the old one is then put back. Resolves to whether it was admitted, and the old one destroyed.
 */
export async function startEmptied(scene: Scene, victim: Victim): Promise<boolean> {
  await victim.hideFolder();
  victim.excuse = ({ stderr }) => stderr.includes('has no other copy');
  victim.start();
  const { process } = victim;
  await eventually(() => !process.isRunning || victim.isAdmitted(), { timeoutMs: ADMISSION_TIMEOUT_MS }).catch(() => {
    throw new Violation('progress', `${victim.name} is neither admitted nor refused on an empty folder`);
  });
  const isAdmitted = process.isRunning;
  if (isAdmitted) await victim.destroyHiddenFolder();
  else {
    await process.ended;
    await scene.wait(0);
    scene.note(`${victim.name} has a last copy, and gets its folder back`);
    scene.setting.findings.checked.add('emptied folders refused for a last copy');
    await victim.restoreFolder();
    victim.start();
  }
  victim.excuse = undefined;
  return isAdmitted;
}
