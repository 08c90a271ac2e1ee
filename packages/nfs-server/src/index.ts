export { Client } from './client.ts';
export * from './client-registry.ts';
export type { Compound, Handler, Handlers } from './compound.ts';
export * from './nfs-program.ts';
