export * from './bytes.ts';
export * from './codec.ts';
export * from './composites.ts';
export * from './primitives.ts';
export * from './reader.ts';
export * from './writer.ts';
