import type { X509Certificate } from 'node:crypto';
import { createSecureContext, type SecureContext } from 'node:tls';
import { errorMessage, SetupError } from '../errors.ts';
import type { ServiceHost } from '../service.ts';
import { type Watched, watchFiles } from '../watched-file.ts';
import { certificatesIn, privateKeyIn } from './pem.ts';

/** RFC 9289 §5 allows nothing older. */
export const TLS_VERSION = 'TLSv1.3';

/** Paths. A certificate and its key come together or not at all. */
export interface TlsFiles {
  readonly cert?: string | undefined;
  readonly key?: string | undefined;
  readonly ca?: string | undefined;
}

/** The contents, as Node's TLS takes them. */
export interface Pem {
  readonly cert?: string;
  readonly key?: string;
  readonly ca?: string;
}

/** What one end's files held at one moment, checked. */
export class TlsMaterial {
  /** The end's own certificate, and then those that lead to its authority. */
  readonly chain: readonly X509Certificate[];
  readonly authorities: readonly X509Certificate[];
  readonly context: SecureContext;
  readonly #pem: Pem;

  constructor({ cert, key, ca }: TlsFiles, contentOf: (path: string) => Uint8Array) {
    this.chain = cert ? certificatesIn(cert, contentOf(cert)) : [];
    this.authorities = ca ? certificatesIn(ca, contentOf(ca)) : [];
    const [own] = this.chain;
    const privateKey = key ? privateKeyIn(key, contentOf(key)) : undefined;
    if (own && privateKey && !own.checkPrivateKey(privateKey))
      throw new SetupError(`${key} is not the key of the first certificate in ${cert}`);
    if (own && Date.parse(own.validTo) < Date.now())
      throw new SetupError(`the certificate in ${cert} expired on ${own.validTo}; renew it`);
    if (own && Date.parse(own.validFrom) > Date.now())
      throw new SetupError(`the certificate in ${cert} is not valid until ${own.validFrom}; check the clocks`);
    this.#pem = {
      ...(privateKey && {
        cert: this.chain.join(''),
        key: String(privateKey.export({ type: 'pkcs8', format: 'pem' })),
      }),
      ...(ca && { ca: this.authorities.join('') }),
    };
    try {
      this.context = createSecureContext({ ...this.#pem, minVersion: TLS_VERSION });
    } catch (error) {
      throw new SetupError(`${cert ?? ca} is of no use for TLS (${errorMessage(error)})`);
    }
  }

  /** `check` throws to turn down what is sound in itself and not for the purpose. */
  static watch(
    files: TlsFiles,
    host: ServiceHost,
    check?: (material: TlsMaterial) => void,
  ): Promise<Watched<TlsMaterial>> {
    const paths = [files.cert, files.key, files.ca].filter((path) => path !== undefined);
    const interpret = (contents: Buffer[]): TlsMaterial => {
      const material = new TlsMaterial(files, (path) => contents[paths.indexOf(path)] as Buffer);
      check?.(material);
      return material;
    };
    return watchFiles(paths, interpret, host);
  }

  pem(): Pem {
    return this.#pem;
  }
}
