import type { Victim } from '../victim.ts';
import { type Fault, namesOf, type Scene } from './scene.ts';

export const silence: Fault = async (scene) => {
  const victim = scene.takeOne();
  if (!victim) return false;
  scene.note(victim.name);
  await victim.machine.silence();
  return healLater(scene, [victim]);
};

/** Clients still reach it, and so a deposed server can be asked for old data. */
export const isolate: Fault = async (scene) => {
  const victim = scene.takeOne('ds', 'mds');
  if (!victim) return false;
  scene.note(victim.name);
  await cutOff(victim, scene.rig.victims);
  await scene.wait(3000);
  return healLater(scene, [victim]);
};

/** One server loses a few others: all of one role, or any two. */
export const separate: Fault = async (scene) => {
  const victim = scene.takeOne();
  if (!victim) return false;
  const others = someOthers(scene, victim);
  scene.note(`${victim.name} and ${namesOf(others)}`);
  await cutOff(victim, others);
  return healLater(scene, [victim]);
};

export const oneWay: Fault = async (scene) => {
  const victim = scene.takeOne();
  if (!victim) return false;
  const others = someOthers(scene, victim);
  const isDeaf = scene.random.oneIn(2);
  scene.note(`${victim.name} ${isDeaf ? 'hears nothing from' : 'is not heard by'} ${namesOf(others)}`);
  await victim.machine[isDeaf ? 'dropFrom' : 'dropTo'](...others.map(({ host }) => host));
  return healLater(scene, [victim]);
};

/** From every metadata server, sometimes for longer than its lease, or from the data servers. */
export const cutOffClient: Fault = async (scene) => {
  const { random, rig, setting } = scene;
  const role = random.pick(['mds', 'mds', 'ds'] as const);
  const victims = scene.take(rig.free(role));
  if (victims.length === 0) return false;
  const address = random.pick(setting.clientAddresses);
  scene.note(`${address} and ${namesOf(victims)}`);
  await Promise.all(victims.map(({ machine }) => machine.dropFrom(address)));
  if (role === 'mds') await scene.wait(3000, 6000);
  return healLater(scene, victims);
};

function someOthers({ rig, random }: Scene, victim: Victim): Victim[] {
  const others = random.shuffled(rig.all().filter((other) => other !== victim));
  return random.oneIn(3) ? others.slice(0, 2) : others.filter(({ role }) => role === others[0]?.role);
}

async function cutOff({ machine }: Victim, others: readonly Victim[]): Promise<void> {
  const addresses = others.map(({ host }) => host).filter((host) => host !== machine.address);
  await Promise.all([machine.dropFrom(...addresses), machine.dropTo(...addresses)]);
}

async function healLater(scene: Scene, victims: readonly Victim[]): Promise<boolean> {
  await scene.wait(1000, 6000);
  await Promise.all(victims.map(({ machine }) => machine.heal()));
  return true;
}
