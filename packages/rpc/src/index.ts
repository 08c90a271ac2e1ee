export { affordablePayloadBytes, MAX_PAYLOAD_BYTES, MAX_RECORD_BYTES } from './buffer-pool.ts';
export type { Call, Channel, Encryption, Program } from './call.ts';
export * from './connect.ts';
export type { Connection } from './connection.ts';
export * from './datagrams.ts';
export * from './gss/index.ts';
export * from './listen.ts';
export {
  AUTH_NONE,
  AUTH_SYS,
  type Credential,
  FLAVORS,
  type Flavor,
  RPCSEC_GSS,
  RpcRefusal,
  systemCredential,
  type User,
} from './messages.ts';
export { encodeCall, NoReply, type Request, type Sender } from './outgoing-calls.ts';
export * from './procedures.ts';
export * from './replay-cache.ts';
