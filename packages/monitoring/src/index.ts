export * from './disk.ts';
export * from './histogram.ts';
export * from './http-server.ts';
export * from './monitor.ts';
export * from './page-guard.ts';
export * from './scrape.ts';
