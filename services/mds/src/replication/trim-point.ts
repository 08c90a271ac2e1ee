import type { Peer } from './roster.ts';

/**
 * How far the leader, which has flushed the journal up to `own`, may trim it. An entry goes when a second replica has
 * it too, if there is one, and when no running replica still needs it. Those up to `overflow` wait for nobody else.
 */
export function trimPoint(own: number, peers: readonly Peer[], overflow: number): number {
  if (peers.length === 0) return own;
  const secondCopy = Math.max(...peers.map(({ flushed }) => flushed));
  const running = peers.filter(({ addresses }) => addresses).map(({ flushed }) => flushed);
  return Math.min(own, Math.max(overflow, Math.min(secondCopy, ...running)));
}
