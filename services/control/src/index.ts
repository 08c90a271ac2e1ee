export { DEFAULT_GEOMETRY } from './cluster-records.ts';
export * from './run-control.ts';
