export { Inventory } from './check/inventory.ts';
export * from './run-data-server.ts';
