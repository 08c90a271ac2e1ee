/** The administration that goes on beside the faults, so that they meet moves and repairs. */
import { errorMessage } from '@weft/runtime';
import { CALL_TIMEOUT_MS } from '../../../cli/src/control-client.ts';
import type { Rig } from '../rig.ts';
import { startEmptied } from './disks.ts';
import type { Scene } from './scene.ts';

function record(scene: Scene, kind: string, detail: string): void {
  scene.note(`${kind} ${detail}`);
  scene.setting.findings.changes.add(kind);
}

/** Control may refuse, or be away. */
function attempt(scene: Scene, kind: string, detail: string, request: Promise<unknown>): Promise<void> {
  return request.then(
    () => record(scene, kind, detail),
    (error) => scene.note(`no ${kind} ${detail}: ${errorMessage(error)}`),
  );
}

function drain({ control }: Rig, name: string, cancel: boolean): Promise<unknown> {
  return control.call((client, connection) =>
    connection.call(CALL_TIMEOUT_MS, (...rest) => client.Drain({ names: [name], cancel }, ...rest)),
  );
}

/** Starts or cancels a drain, or changes the number of copies. It never rejects. */
export async function moveSlots(scene: Scene): Promise<void> {
  const { rig, random } = scene;
  const { dataServers, copies: before } = scene.setting.status;
  const inService = rig.all('ds').map(({ name }) => name);
  const draining = inService.find((name) =>
    dataServers.some(({ server }) => server?.name === name && server.isDraining),
  );
  if (random.oneIn(3)) {
    const copies = before === 2 ? random.pick([1, 3, 3, 3]) : 2;
    const request = rig.control.call((client, connection) =>
      connection.call(CALL_TIMEOUT_MS, (...rest) => client.SetCopies({ copies }, ...rest)),
    );
    await attempt(scene, 'replicas', String(copies), request);
  } else {
    const name = draining ?? random.pick(inService);
    await attempt(scene, draining ? 'cancelled drain' : 'drain', name, drain(rig, name, draining !== undefined));
  }
}

/** Moves slots, or stops a server that has been drained, or starts an empty one. */
export async function administer(scene: Scene): Promise<void> {
  const { rig, random, setting } = scene;
  const retired = rig.victims.find(({ isRetired }) => isRetired);
  const drained = rig
    .free('ds')
    .find(({ name }) =>
      setting.status.dataServers.some(({ server, state }) => server?.name === name && state === 'drained'),
    );
  if (drained && rig.all('ds').length > 4) {
    scene.take([drained]);
    drained.isRetired = true;
    await drained.kill();
    record(scene, 'retirement', drained.name);
  } else if (retired && random.oneIn(3)) {
    scene.take([retired]);
    retired.isRetired = false;
    await startEmptied(scene, retired);
    record(scene, 'join', retired.name);
  } else await moveSlots(scene);
}
