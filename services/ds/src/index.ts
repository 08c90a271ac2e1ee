export * from './run-data-server.ts';
