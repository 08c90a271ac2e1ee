import { existsSync } from 'node:fs';
import { rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Failpoint } from '@weft/runtime';
import { eventually } from '../../support/eventually.ts';
import type { Role } from '../../support/network-cluster.ts';
import { statusOf } from '../../support/process.ts';
import type { Trap } from '../armed-failpoint.ts';
import type { Victim } from '../victim.ts';
import { mayWipeMds, wipeMds } from './disks.ts';
import { moveSlots } from './moves.ts';
import { thawLater } from './processes.ts';
import type { Fault, Scene } from './scene.ts';

const PATIENCE_MS = 7000;
const CHECK_MS = 20;

/** Half of the crashes are also power cuts. */
export const crashAtFailpoint: Fault = async (scene) => {
  const victim = await spring(scene, 'SIGKILL');
  if (!victim) return false;
  await victim.process.ended;
  victim.excuse = undefined;
  if (scene.random.oneIn(2)) await victim.cutPower();
  await scene.wait(0, scene.random.oneIn(2) ? 500 : 4500);
  victim.start();
  return true;
};

export const freezeAtFailpoint: Fault = async (scene) => {
  const victim = await spring(scene, 'SIGSTOP');
  if (!victim) return false;
  await eventually(() => /^State:\sT/m.test(statusOf(victim.process.pid)));
  await thawLater(scene, victim);
  return true;
};

/** Arms the next failpoint on every free server that has it. Resolves to the first that gets there, if any does. */
async function spring(scene: Scene, signal: Trap['signal']): Promise<Victim | undefined> {
  const name = scene.setting.nextFailpoint();
  const victims = scene.take(scene.rig.free(name.split('.')[0] as Role));
  const path = join(scene.rig.traps, name);
  if (victims.length === 0) return undefined;
  const markOf = ({ host }: Victim): string => `${path}@${host}`;
  const hasSprung = (victim: Victim): boolean => existsSync(markOf(victim));
  for (const victim of victims) {
    await rm(markOf(victim), { force: true });
    victim.excuse = () => signal === 'SIGKILL' && hasSprung(victim);
  }
  await writeFile(`${path}.new`, JSON.stringify({ signal, hosts: victims.map(({ host }) => host) } satisfies Trap));
  await rename(`${path}.new`, path);

  await provoke(scene, name, victims);
  for (let waitedMs = 0; waitedMs < PATIENCE_MS && existsSync(path); waitedMs += CHECK_MS) await scene.wait(CHECK_MS);
  await rm(path, { force: true });
  const sprung = victims.find(hasSprung);
  for (const victim of victims) if (victim !== sprung || signal === 'SIGSTOP') victim.excuse = undefined;
  scene.release(sprung);
  scene.note(sprung ? `${sprung.name} at ${name}` : `nobody reached ${name}`);
  if (sprung) scene.setting.findings.failpoints.add(name);
  return sprung;
}

/** The workloads reach the other failpoints by themselves. */
async function provoke(scene: Scene, name: Failpoint, victims: readonly Victim[]): Promise<void> {
  if (/^(ds\.(adopt|release|sync)|control)\./.test(name)) void moveSlots(scene);
  if (name.startsWith('mds.snapshot.') && mayWipeMds(scene)) {
    const victim = scene.random.pick(victims);
    scene.note(`${victim.name} is wiped, to need a snapshot`);
    await victim.kill();
    await wipeMds(victim);
  }
}
