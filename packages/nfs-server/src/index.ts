export * from './callback-connection.ts';
export { type Applicant, applicantOf, Client, LEASE_CHECK_MS, type Principal, principalOf } from './client.ts';
export * from './client-registry.ts';
export type { Compound, Handler, Handlers } from './compound.ts';
export * from './machine-cleanup.ts';
export * from './nfs-program.ts';
export { claimOn } from './state-protection.ts';
export { NfsStatistics } from './statistics.ts';
export * from './traffic.ts';
