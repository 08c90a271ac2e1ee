export * from './coordinator.ts';
export { openEmbeddedCoordinator } from './embedded/embedded-coordinator.ts';
export { connectEtcdCoordinator, type EtcdOptions } from './etcd/connect.ts';
