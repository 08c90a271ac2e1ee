import { type ClusterMap, inSync, serverNamed } from '@weft/cluster';
import { notReady, type Readiness, ready } from '@weft/monitoring';

/** For a server that holds a lease. It is ready when stopping another one would not leave a slot waiting for its copy. */
export function readinessOfCopies(map: ClusterMap, name: string): Readiness {
  // A server that was down for long has no targets until control has seen it again.
  if (serverNamed(map, name)?.downSinceMs !== 0) return notReady('waiting for control to see that it is back');
  const wanted = map.placements.filter(({ targets }) => targets.includes(name));
  const lacking = wanted.filter((placement) => !inSync(placement).includes(name)).length;
  return lacking > 0
    ? notReady(`${lacking} of its ${wanted.length} copies are not in sync yet`)
    : ready(`it holds a lease, and its ${wanted.length} copies are in sync`);
}
