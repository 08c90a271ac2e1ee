import type { X509Certificate } from 'node:crypto';
import { hasName, type ServiceHost, SetupError, TlsEnd, type TlsFiles, TlsMaterial, type Watched } from '@weft/runtime';

/** The steps by which a running cluster moves to TLS. Servers that are one step apart can talk. */
export const TLS_MODES = ['allow', 'prefer', 'require'] as const;
export type TlsMode = (typeof TLS_MODES)[number];

/** RFC 5280 §4.2.1.12 */
const USAGES = { 'server auth': '1.3.6.1.5.5.7.3.1', 'client auth': '1.3.6.1.5.5.7.3.2' };

export interface ClusterTlsSettings extends TlsFiles {
  readonly mode: TlsMode;
  readonly peerName?: string | undefined;
}

/** Mutual TLS among the cluster's servers and commands. Their addresses change, so the certificates need not have them. */
export class ClusterTls extends TlsEnd {
  /** Whether this end starts TLS on the connections that it makes. */
  readonly isStarted: boolean;
  /** Whether it refuses callers that do not. */
  readonly isRequired: boolean;

  constructor(material: Watched<TlsMaterial>, { mode, peerName }: ClusterTlsSettings) {
    super(material, { peerName, ignoresAddress: true });
    this.isStarted = mode !== 'allow';
    this.isRequired = mode === 'require';
  }

  static async watch(settings: ClusterTlsSettings, host: ServiceHost): Promise<ClusterTls> {
    return new ClusterTls(await TlsMaterial.watch(settings, host, (each) => requireFit(each, settings)), settings);
  }
}

/** A certificate that this end would itself refuse must not replace one that works. */
function requireFit({ chain, authorities }: TlsMaterial, { cert, ca, peerName }: ClusterTlsSettings): void {
  const [own] = chain;
  if (!own || !leadsToRoot(own, [...chain.slice(1), ...authorities], authorities)) {
    throw new SetupError(
      `no authority in ${ca} has signed ${cert}; it needs the root, and the root and every intermediate must be valid now`,
    );
  }
  if (peerName !== undefined && !hasName(own, peerName))
    throw new SetupError(`the certificate in ${cert} does not name ${peerName}; check --tls-peer-name`);
  for (const [usage, id] of Object.entries(USAGES)) {
    if (own.keyUsage && !own.keyUsage.includes(id))
      throw new SetupError(`the certificate in ${cert} is not for '${usage}'; Weft's servers both call and serve`);
  }
}

/** RFC 5280 §6.1, as far as signatures and dates go. OpenSSL wants the path to end at a root that it was given. */
function leadsToRoot(
  certificate: X509Certificate,
  others: readonly X509Certificate[],
  roots: readonly X509Certificate[],
): boolean {
  if (Date.now() < Date.parse(certificate.validFrom) || Date.parse(certificate.validTo) < Date.now()) return false;
  const isSignedBy = (issuer: X509Certificate): boolean =>
    certificate.issuer === issuer.subject && certificate.verify(issuer.publicKey);
  if (isSignedBy(certificate) && roots.some(({ raw }) => raw.equals(certificate.raw))) return true;
  return others.some(
    (issuer, index) => issuer.ca && isSignedBy(issuer) && leadsToRoot(issuer, others.toSpliced(index, 1), roots),
  );
}
