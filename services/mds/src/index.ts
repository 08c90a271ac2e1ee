export * from './run-metadata-server.ts';
export { GRACE_MODES, type RecoverySettings } from './state/recovery.ts';
