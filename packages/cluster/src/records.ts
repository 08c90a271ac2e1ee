/** What a cluster keeps in its coordinator, beside the journal. Values are JSON with a `version`. */
import { checkFormatVersion } from '@weft/runtime';
import type { Cluster, ClusterMap, MetadataServer } from './cluster-map.ts';

const VERSION = 1;

export class RecordType<T extends object> {
  constructor(private readonly what: string) {}

  encode(value: T): Buffer {
    return Buffer.from(JSON.stringify({ version: VERSION, ...value }));
  }

  decode(bytes: Buffer): T {
    const { version, ...value } = JSON.parse(bytes.toString());
    checkFormatVersion(this.what, version, VERSION);
    return value;
  }
}

export interface StoredCluster extends Cluster {
  /** A proof of the cluster key, by which a service that reads the coordinator finds that it was given another. */
  readonly keyCheck: string;
}

export const CLUSTER_KEY = 'cluster';
export const clusterRecord = new RecordType<StoredCluster>('the cluster record');

export function keyCheckStatement(clusterId: string): string {
  return `cluster ${clusterId}`;
}

export const MAP_KEY = 'map';
export const mapRecord = new RecordType<ClusterMap>('the cluster map');

/** The value of the leader's key, and of a metadata server's presence. */
export const metadataServerRecord = new RecordType<MetadataServer>('the record of a metadata server');
