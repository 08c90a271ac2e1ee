import { NATS_PORT, useNatsLogin } from '@weft/events';
import { type ServiceHost, watchLogin } from '@weft/runtime';
import { InvalidArgumentError, type Option } from 'commander';
import { flag } from './flags.ts';
import { fileFlag, requireTogether } from './tls-flags.ts';

export interface NatsLoginFlags {
  readonly natsCa?: string;
  readonly natsCert?: string;
  readonly natsKey?: string;
  readonly natsUser?: string;
  readonly natsPasswordFile?: string;
  readonly natsTokenFile?: string;
}

export interface NatsFlags extends NatsLoginFlags {
  readonly nats?: string[];
}

export const natsFlag = (description: string): Option => flag('--nats <url,...>', description, natsUrls);

export const natsLoginFlags = (): Option[] => [
  fileFlag('--nats-ca', 'use TLS for NATS, and trust these authorities for its certificates'),
  fileFlag('--nats-cert', 'the certificate to show NATS'),
  fileFlag('--nats-key', 'its private key'),
  flag('--nats-user <name>', 'the user in NATS'),
  fileFlag('--nats-password-file', "that user's password"),
  fileFlag('--nats-token-file', 'the token for NATS, in place of a user').conflicts('natsUser'),
];

export async function applyNatsLogin(flags: NatsLoginFlags, host: ServiceHost): Promise<void> {
  const { natsCa: ca, natsCert: cert, natsKey: key, natsUser: user, natsPasswordFile, natsTokenFile } = flags;
  requireTogether({ '--nats-cert': cert, '--nats-key': key });
  requireTogether({ '--nats-user': user, '--nats-password-file': natsPasswordFile });
  useNatsLogin(await watchLogin({ ca, cert, key, user, secretFile: natsPasswordFile ?? natsTokenFile }, host));
}

/** Gives each URL its scheme and its port. */
export function natsUrls(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(',').map((item) => natsUrl(item.trim()))];
}

function natsUrl(item: string): string {
  const text = item.includes('://') ? item : `nats://${item}`;
  const url = URL.canParse(text) ? new URL(text) : undefined;
  const isPlain = url && /^(nats|tls):$/.test(url.protocol) && url.hostname && /^\/?$/.test(url.pathname);
  if (!isPlain || url.search || url.hash || !isPercentEncoded(url.username + url.password))
    throw new InvalidArgumentError('Give URLs like nats://HOST:4222 or tls://USER:PASSWORD@HOST, percent-encoded.');
  url.port ||= String(NATS_PORT);
  url.pathname = '';
  return url.href;
}

function isPercentEncoded(text: string): boolean {
  try {
    decodeURIComponent(text);
    return true;
  } catch {
    return false;
  }
}
