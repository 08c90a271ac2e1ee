import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { join } from 'node:path';

/** The paths of the three files that cert-manager puts in a Secret. */
export interface CertificateFiles {
  readonly cert: string;
  readonly key: string;
  readonly ca: string;
}

export interface Wishes {
  /** Host names and addresses. */
  readonly names?: readonly string[];
  readonly usages?: string;
  /** Below zero, it has expired. */
  readonly days?: number;
  /** What ca.crt holds. By default, the issuer alone. */
  readonly trusts?: readonly Authority[];
  /** Files to replace, in place of new ones. */
  readonly into?: CertificateFiles;
}

const NEW_KEY = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes'];

const openssl = (args: readonly string[], input?: Buffer): Buffer =>
  execFileSync('openssl', args, { stdio: 'pipe', ...(input && { input }) });

/** A certificate authority, made with OpenSSL below `parent`. */
export class Authority {
  readonly cert: string;
  private readonly key: string;

  /** With `issuer`, it is an intermediate. */
  constructor(
    private readonly parent: string,
    { issuer, days = 2 }: { issuer?: Authority; days?: number } = {},
  ) {
    ({ cert: this.cert, key: this.key } = this.newFiles());
    const subject = `/CN=authority ${randomBytes(4).toString('hex')}`;
    const extensions = ['-addext', 'basicConstraints=critical,CA:TRUE'];
    const request = openssl(['req', ...NEW_KEY, '-subj', subject, '-keyout', this.key, ...extensions]);
    const signer = issuer ? ['-CA', issuer.cert, '-CAkey', issuer.key] : ['-key', this.key];
    openssl(['x509', '-req', ...signer, '-copy_extensions', 'copy', '-days', String(days), '-out', this.cert], request);
  }

  issue(wishes: Wishes = {}): CertificateFiles {
    const { names = ['weft'], usages = 'serverAuth,clientAuth', days = 1, trusts = [this] } = wishes;
    const files = this.newFiles();
    const alternatives = names.map((name) => `${isIP(name) ? 'IP' : 'DNS'}:${name}`).join(',');
    const extensions = ['-addext', `subjectAltName=${alternatives}`, '-addext', `extendedKeyUsage=${usages}`];
    const request = openssl(['req', ...NEW_KEY, '-subj', '/CN=holder', '-keyout', files.key, ...extensions]);
    const signer = ['-CA', this.cert, '-CAkey', this.key, '-copy_extensions', 'copy'];
    openssl(['x509', '-req', ...signer, '-days', String(days), '-out', files.cert], request);
    trust(files, trusts);
    if (!wishes.into) return files;
    for (const file of ['cert', 'key', 'ca'] as const) renameSync(files[file], wishes.into[file]);
    return wishes.into;
  }

  private newFiles(): CertificateFiles {
    const folder = join(this.parent, `tls-${randomBytes(4).toString('hex')}`);
    mkdirSync(folder, { recursive: true });
    return { cert: join(folder, 'tls.crt'), key: join(folder, 'tls.key'), ca: join(folder, 'ca.crt') };
  }
}

export function trust({ ca }: CertificateFiles, authorities: readonly Authority[]): void {
  writeFileSync(ca, authorities.map(({ cert }) => readFileSync(cert, 'utf8')).join(''));
}

/** `flagsOf('--etcd', files)` gives --etcd-cert, --etcd-key and --etcd-ca. */
export function flagsOf(prefix: string, { cert, key, ca }: CertificateFiles): string[] {
  return [`${prefix}-cert`, cert, `${prefix}-key`, key, `${prefix}-ca`, ca];
}
