export { readBackup } from './backup/backup-file.ts';
export * from './backup/restore.ts';
export type { Reach } from './backup/roll-call.ts';
export * from './exports/exports-file.ts';
export * from './exports/rules.ts';
export * from './run-metadata-server.ts';
export type { ExportSettings } from './services.ts';
export { DELEGATION_MODES } from './state/delegator.ts';
export { GRACE_MODES, type RecoverySettings } from './state/recovery.ts';
