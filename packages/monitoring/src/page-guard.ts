import { createHash, timingSafeEqual } from 'node:crypto';
import { BlockList, isIPv6 } from 'node:net';
import { type ServiceHost, SetupError, secretIn, type Watched, watchFiles } from '@weft/runtime';
import type { Page } from './http-server.ts';

const SHORTEST_TOKEN = 16;

/** For the kubelet and Prometheus. They tell of no client and no file. */
const OPEN_PATHS = ['/healthz', '/readyz', '/metrics'];

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

const NO_TOKEN: Page = {
  status: 403,
  body: 'off loopback, the status page needs a token; start the server with --status-token-file\n',
};
const WRONG_TOKEN: Page = {
  status: 401,
  headers: { 'www-authenticate': 'Basic realm="Weft", charset="UTF-8"' },
  body: "give the token of --status-token-file, as any user's password or in 'Authorization: Bearer TOKEN'\n",
};

/** Decides who sees the status page. It keeps only a digest of the token. */
export class PageGuard {
  private readonly isOnLoopback: boolean;

  /** `host` is the address that the port is bound to. */
  constructor(
    host: string,
    private readonly digest?: Watched<Buffer>,
  ) {
    this.isOnLoopback = LOOPBACK.check(host, isIPv6(host) ? 'ipv6' : 'ipv4');
  }

  static async watch(address: string, tokenFile: string | undefined, host: ServiceHost): Promise<PageGuard> {
    if (tokenFile === undefined) return new PageGuard(address);
    const interpret = ([bytes]: Buffer[]): Buffer => {
      const token = secretIn(tokenFile, bytes as Buffer);
      if (token.length >= SHORTEST_TOKEN) return digestOf(Buffer.from(token));
      throw new SetupError(
        `the token in ${tokenFile} needs ${SHORTEST_TOKEN} characters; 'head -c 24 /dev/urandom | base64' makes one`,
      );
    };
    return new PageGuard(address, await watchFiles([tokenFile], interpret, host));
  }

  /** Nobody can see the page. */
  get isShut(): boolean {
    return !this.digest && !this.isOnLoopback;
  }

  /** What to answer in place of the page, if anything. */
  refusal(path: string, authorization = ''): Page | undefined {
    if (OPEN_PATHS.includes(path)) return undefined;
    if (!this.digest) return this.isOnLoopback ? undefined : NO_TOKEN;
    return timingSafeEqual(digestOf(tokenIn(authorization)), this.digest.current) ? undefined : WRONG_TOKEN;
  }
}

/** RFC 6750 §2.1 and RFC 7617 §2 */
function tokenIn(authorization: string): Buffer {
  const [, scheme = '', value = ''] = /^(basic|bearer) +(.*)$/i.exec(authorization) ?? [];
  if (scheme.toLowerCase() !== 'basic') return Buffer.from(value, 'latin1');
  const pair = Buffer.from(value, 'base64');
  return pair.subarray(pair.indexOf(':') + 1);
}

function digestOf(token: Buffer): Buffer {
  return createHash('sha256').update(token).digest();
}
