import { type DescribeResponse, type GrpcConnection, MetadataService } from '@weft/proto';

const DESCRIBE_TIMEOUT_MS = 2000;

export function describe(connection: GrpcConnection): Promise<DescribeResponse> {
  return connection.call(DESCRIBE_TIMEOUT_MS, (...rest) => connection.client(MetadataService).Describe({}, ...rest));
}
