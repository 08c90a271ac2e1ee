export { affordablePayloadBytes, MAX_PAYLOAD_BYTES, MAX_RECORD_BYTES } from './buffer-pool.ts';
export type { Call, Program } from './call.ts';
export * from './connect.ts';
export type { Connection } from './connection.ts';
export * from './listen.ts';
export { AUTH_NONE, AUTH_SYS, type Credential, RpcRefusal, systemCredential, type User } from './messages.ts';
export { NoReply, type Request } from './outgoing-calls.ts';
