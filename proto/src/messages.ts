/** A plain name is a message as it is received, with every field filled in. A `Draft` is one to send. */
export type {
  AttachRequest as AttachRequestDraft,
  AttachRequest__Output as AttachRequest,
} from '../generated/weft/v1/AttachRequest.ts';
export type {
  AttachResponse as AttachResponseDraft,
  AttachResponse__Output as AttachResponse,
} from '../generated/weft/v1/AttachResponse.ts';
export type {
  BackupResponse as BackupResponseDraft,
  BackupResponse__Output as BackupResponse,
} from '../generated/weft/v1/BackupResponse.ts';
export type { CancelCopyResponse__Output as CancelCopyResponse } from '../generated/weft/v1/CancelCopyResponse.ts';
export type { CheckRequest__Output as CheckRequest } from '../generated/weft/v1/CheckRequest.ts';
export type {
  CheckResponse as CheckResponseDraft,
  CheckResponse__Output as CheckResponse,
} from '../generated/weft/v1/CheckResponse.ts';
export type { Claim as ClaimDraft, Claim__Output as Claim } from '../generated/weft/v1/Claim.ts';
export type { ClientServiceHandlers } from '../generated/weft/v1/ClientService.ts';
export type { ControlServiceClient, ControlServiceHandlers } from '../generated/weft/v1/ControlService.ts';
export type { CopyJob as CopyJobDraft, CopyJob__Output as CopyJob } from '../generated/weft/v1/CopyJob.ts';
export type { CopyServiceHandlers } from '../generated/weft/v1/CopyService.ts';
export type { CouplingServiceClient, CouplingServiceHandlers } from '../generated/weft/v1/CouplingService.ts';
export type {
  DataServerUsage as DataServerUsageDraft,
  DataServerUsage__Output as DataServerUsage,
} from '../generated/weft/v1/DataServerUsage.ts';
export type {
  DescribeResponse as DescribeResponseDraft,
  DescribeResponse__Output as DescribeResponse,
} from '../generated/weft/v1/DescribeResponse.ts';
export type { EvictClientResponse__Output as EvictClientResponse } from '../generated/weft/v1/EvictClientResponse.ts';
export type { GetEventSourceResponse__Output as GetEventSourceResponse } from '../generated/weft/v1/GetEventSourceResponse.ts';
export type {
  GetStatusResponse as GetStatusResponseDraft,
  GetStatusResponse__Output as GetStatusResponse,
} from '../generated/weft/v1/GetStatusResponse.ts';
export type { Grant as GrantDraft, Grant__Output as Grant } from '../generated/weft/v1/Grant.ts';
export type {
  GrantRequest as GrantRequestDraft,
  GrantRequest__Output as GrantRequest,
} from '../generated/weft/v1/GrantRequest.ts';
export type { Hello as HelloDraft, Hello__Output as Hello } from '../generated/weft/v1/Hello.ts';
export type {
  JoinRequest as JoinRequestDraft,
  JoinRequest__Output as JoinRequest,
} from '../generated/weft/v1/JoinRequest.ts';
export type {
  JoinResponse as JoinResponseDraft,
  JoinResponse__Output as JoinResponse,
} from '../generated/weft/v1/JoinResponse.ts';
export type {
  ListClientsRequest as ListClientsRequestDraft,
  ListClientsRequest__Output as ListClientsRequest,
} from '../generated/weft/v1/ListClientsRequest.ts';
export type {
  ListClientsResponse as ListClientsResponseDraft,
  ListClientsResponse__Output as ListClientsResponse,
} from '../generated/weft/v1/ListClientsResponse.ts';
export type { ListCopiesResponse__Output as ListCopiesResponse } from '../generated/weft/v1/ListCopiesResponse.ts';
export type { ListReferralsResponse__Output as ListReferralsResponse } from '../generated/weft/v1/ListReferralsResponse.ts';
export type { MaintenanceServiceClient, MaintenanceServiceHandlers } from '../generated/weft/v1/MaintenanceService.ts';
export type {
  MetadataActivity as MetadataActivityDraft,
  MetadataActivity__Output as MetadataActivity,
} from '../generated/weft/v1/MetadataActivity.ts';
export type { MetadataServiceClient, MetadataServiceHandlers } from '../generated/weft/v1/MetadataService.ts';
export type { NfsClient as NfsClientDraft, NfsClient__Output as NfsClient } from '../generated/weft/v1/NfsClient.ts';
export type { Offer as OfferDraft, Offer__Output as Offer } from '../generated/weft/v1/Offer.ts';
export type { Order as OrderDraft, Order__Output as Order } from '../generated/weft/v1/Order.ts';
export type {
  RecallResponse as RecallResponseDraft,
  RecallResponse__Output as RecallResponse,
} from '../generated/weft/v1/RecallResponse.ts';
export type { Referral as ReferralDraft } from '../generated/weft/v1/Referral.ts';
export type { ReferralServiceClient, ReferralServiceHandlers } from '../generated/weft/v1/ReferralService.ts';
export type { Report as ReportDraft, Report__Output as Report } from '../generated/weft/v1/Report.ts';
export type { SetReferralRequest__Output as SetReferralRequest } from '../generated/weft/v1/SetReferralRequest.ts';
