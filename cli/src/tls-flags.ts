/** The flags that name certificates, and what is made of them. */
import { ClusterKey, ClusterTls, TLS_MODES, type TlsMode } from '@weft/proto';
import { type ServiceHost, SetupError, silentLogger, TlsEnd, TlsMaterial } from '@weft/runtime';
import type { Option } from 'commander';
import { flag } from './flags.ts';
import * as values from './values.ts';

/** For a command, which reads its files once. */
const ONCE: ServiceHost = { log: silentLogger, signal: AbortSignal.abort() };

export const fileFlag = (name: string, description: string): Option => flag(`${name} <file>`, description, values.path);

/** Each flag is given by its name, with its value. */
export function requireTogether(flags: Record<string, unknown>): void {
  const names = Object.keys(flags);
  const given = names.find((name) => flags[name] !== undefined);
  const missing = names.filter((name) => flags[name] === undefined);
  if (given && missing.length > 0) throw new SetupError(`${given} needs ${missing.join(' and ')}`);
}

export interface ClusterTlsFlags {
  readonly tlsCert?: string;
  readonly tlsKey?: string;
  readonly tlsCa?: string;
  readonly tlsPeerName?: string;
  readonly tlsMode?: TlsMode;
}

export const clusterTlsFlags = (): Option[] => [
  fileFlag('--tls-cert', "the certificate for mutual TLS among the cluster's servers and commands"),
  fileFlag('--tls-key', 'its private key'),
  fileFlag('--tls-ca', "the authorities that sign the cluster's certificates"),
  flag('--tls-peer-name <name>', "a name that each of the cluster's certificates must have"),
  flag('--tls-mode <mode>', 'allow and prefer are the steps from a cluster without TLS (default: require)').choices(
    TLS_MODES,
  ),
];

/** The key and the certificates follow their files until the host's signal aborts. */
export async function clusterKeyOf(keyFile: string, flags: ClusterTlsFlags, host: ServiceHost): Promise<ClusterKey> {
  return ClusterKey.watch(keyFile, host, await clusterTlsOf(flags, host));
}

export async function clusterTlsOf(flags: ClusterTlsFlags, host = ONCE): Promise<ClusterTls | undefined> {
  const { tlsCert: cert, tlsKey: key, tlsCa: ca, tlsPeerName: peerName, tlsMode: mode } = flags;
  const files = { '--tls-cert': cert, '--tls-key': key, '--tls-ca': ca };
  requireTogether({ ...(mode && { '--tls-mode': mode }), ...(peerName && { '--tls-peer-name': peerName }), ...files });
  return cert ? ClusterTls.watch({ cert, key, ca, peerName, mode: mode ?? 'require' }, host) : undefined;
}

export interface NfsTlsFlags {
  readonly nfsTlsCert?: string;
  readonly nfsTlsKey?: string;
  readonly nfsTlsClientCa?: string;
}

export const nfsTlsFlags = (): Option[] => [
  fileFlag('--nfs-tls-cert', 'the certificate with which NFS clients are offered TLS'),
  fileFlag('--nfs-tls-key', 'its private key'),
  fileFlag('--nfs-tls-client-ca', "the authorities that sign NFS clients' certificates"),
];

export async function nfsTlsOf(flags: NfsTlsFlags, host: ServiceHost): Promise<TlsEnd | undefined> {
  const { nfsTlsCert: cert, nfsTlsKey: key, nfsTlsClientCa: ca } = flags;
  requireTogether({ ...(ca && { '--nfs-tls-client-ca': ca }), '--nfs-tls-cert': cert, '--nfs-tls-key': key });
  return cert ? new TlsEnd(await TlsMaterial.watch({ cert, key, ca }, host)) : undefined;
}

/** The same flags, for a data server that `weft up` starts. */
export function nfsTlsArguments({ nfsTlsCert, nfsTlsKey, nfsTlsClientCa }: NfsTlsFlags): string[] {
  const given = { cert: nfsTlsCert, key: nfsTlsKey, 'client-ca': nfsTlsClientCa };
  return Object.entries(given).flatMap(([name, path]) => (path ? [`--nfs-tls-${name}=${path}`] : []));
}

export interface ClientTlsFlags {
  readonly serverCa?: string;
  readonly serverName?: string;
  readonly clientCert?: string;
  readonly clientKey?: string;
}

export const clientTlsFlags = (): Option[] => [
  fileFlag('--server-ca', "use TLS, and trust these authorities for the servers' certificates"),
  flag('--server-name <name>', "what the servers' certificates must name (default: each server's address)"),
  fileFlag('--client-cert', 'the certificate to show them'),
  fileFlag('--client-key', 'its private key'),
];

export async function clientTlsOf(flags: ClientTlsFlags): Promise<TlsEnd | undefined> {
  const { serverCa: ca, serverName: peerName, clientCert: cert, clientKey: key } = flags;
  requireTogether({ '--client-cert': cert, '--client-key': key });
  if (cert || peerName) requireTogether({ [cert ? '--client-cert' : '--server-name']: true, '--server-ca': ca });
  return ca ? new TlsEnd(await TlsMaterial.watch({ cert, key, ca }, ONCE), { peerName }) : undefined;
}
