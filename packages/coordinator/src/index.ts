import type { Coordinator } from './coordinator.ts';
import type { EtcdOptions } from './etcd/connect.ts';

export * from './coordinator.ts';
export { openEmbeddedCoordinator } from './embedded/embedded-coordinator.ts';
export type { EtcdOptions };

/** Loading etcd3 is a quarter of the command's start, so only those who use it do that. */
export async function connectEtcdCoordinator(options: EtcdOptions): Promise<Coordinator> {
  return (await import('./etcd/connect.ts')).connectEtcdCoordinator(options);
}
