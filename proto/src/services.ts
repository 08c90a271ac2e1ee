import { loadPackageDefinition } from '@grpc/grpc-js';
import { fromJSON } from '@grpc/proto-loader';
import type { ProtoGrpcType as Authentication } from '../generated/authentication.ts';
import type { ProtoGrpcType as Clients } from '../generated/clients.ts';
import type { ProtoGrpcType as Control } from '../generated/control.ts';
import type { ProtoGrpcType as Copies } from '../generated/copies.ts';
import type { ProtoGrpcType as Coupling } from '../generated/coupling.ts';
import descriptor from '../generated/descriptor.json' with { type: 'json' };
import type { ProtoGrpcType as Maintenance } from '../generated/maintenance.ts';
import type { ProtoGrpcType as Referrals } from '../generated/referrals.ts';

/** The options match those of the generated types. 64-bit integers arrive as decimal strings. */
const definition = fromJSON(descriptor as Parameters<typeof fromJSON>[0], { longs: String, defaults: true });

export const {
  AuthenticationService,
  ClientService,
  ControlService,
  CopyService,
  CouplingService,
  MaintenanceService,
  MetadataService,
  ReferralService,
} = (
  loadPackageDefinition(definition) as unknown as Authentication &
    Clients &
    Control &
    Copies &
    Coupling &
    Maintenance &
    Referrals
).weft.v1;
