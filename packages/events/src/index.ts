export { NATS_PORT, useNatsLogin } from './connection.ts';
export * from './event.ts';
export * from './follower.ts';
export * from './path-filter.ts';
export * from './publisher.ts';
export * from './settings.ts';
