export {
  type ClientDuplexStream,
  type ClientReadableStream,
  type ServerDuplexStream,
  type ServerWritableStream,
  status as GrpcStatus,
} from '@grpc/grpc-js';
export * from './batcher.ts';
export * from './client-traffic.ts';
export * from './cluster-key.ts';
export * from './cluster-tls.ts';
export { GrpcConnection, grpcCause } from './grpc-client.ts';
export * from './grpc-server.ts';
export * from './handshake.ts';
export type * from './messages.ts';
export {
  ClientService,
  ControlService,
  CopyService,
  CouplingService,
  MaintenanceService,
  MetadataService,
  ReferralService,
} from './services.ts';
