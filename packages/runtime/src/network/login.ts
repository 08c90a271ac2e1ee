import type { ServiceHost } from '../service.ts';
import { Watched, watchFiles } from '../watched-file.ts';
import { secretIn } from './secret-file.ts';
import { type Pem, type TlsFiles, TlsMaterial } from './tls-material.ts';

/** What Weft shows to another service, such as etcd, and knows that service by. */
export interface Login {
  readonly tls?: Pem | undefined;
  readonly user?: string | undefined;
  /** The user's password or, without a user, a token. */
  readonly secret?: string | undefined;
}

export interface LoginFiles extends TlsFiles {
  readonly user?: string | undefined;
  readonly secretFile?: string | undefined;
}

export function watchLogin(files: LoginFiles, host: ServiceHost): Promise<Watched<Login>> {
  const { cert, key, ca, user, secretFile } = files;
  const paths = [cert, key, ca, secretFile].filter((path) => path !== undefined);
  if (paths.length === 0) return Promise.resolve(new Watched<Login>({}));
  const interpret = (contents: Buffer[]): Login => {
    const contentOf = (path: string): Buffer => contents[paths.indexOf(path)] as Buffer;
    return {
      tls: cert || ca ? new TlsMaterial(files, contentOf).pem() : undefined,
      user,
      secret: secretFile && secretIn(secretFile, contentOf(secretFile)),
    };
  };
  return watchFiles(paths, interpret, host);
}
