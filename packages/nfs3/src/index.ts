export * from './lock-manager.ts';
export * from './mount.ts';
export * from './nfs3.ts';
export * from './rpcbind.ts';
export * from './status-monitor.ts';
export * from './types.ts';
