import type { Victim } from '../victim.ts';
import { type Fault, namesOf, type Scene } from './scene.ts';

export const kill: Fault = async (scene) => {
  const victim = scene.takeOne();
  if (!victim) return false;
  scene.note(victim.name);
  await victim.kill();
  await scene.outage();
  victim.start();
  return true;
};

export const freeze: Fault = async (scene) => {
  const victim = scene.takeOne();
  if (!victim) return false;
  scene.note(victim.name);
  victim.signal('SIGSTOP');
  await thawLater(scene, victim);
  return true;
};

export async function thawLater(scene: Scene, victim: Victim): Promise<void> {
  await scene.wait(1500, scene.random.oneIn(5) ? 12_000 : 6000);
  victim.signal('SIGCONT');
}

export const powerCut: Fault = async (scene) => {
  const victim = scene.takeOne('ds', 'mds', 'etcd');
  return victim !== undefined && cutPower(scene, [victim]);
};

/** Every data server at once, or every server of any kind. */
export const powerCutEverywhere: Fault = (scene) =>
  cutPower(scene, scene.take(scene.random.oneIn(2) ? scene.rig.free('ds') : scene.rig.free()));

/** A machine that loses its power resets no connection. */
async function cutPower(scene: Scene, victims: readonly Victim[]): Promise<boolean> {
  if (victims.length === 0) return false;
  scene.note(namesOf(victims));
  const each = (action: (victim: Victim) => Promise<void>): Promise<unknown> => Promise.all(victims.map(action));
  await each((victim) => victim.machine.silence());
  await each((victim) => victim.kill());
  await each((victim) => victim.cutPower());
  await (victims.length > 1 ? scene.wait(0) : scene.outage());
  await each((victim) => victim.machine.heal());
  for (const victim of victims) victim.start();
  return true;
}
