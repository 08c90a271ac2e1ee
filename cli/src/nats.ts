import { NATS_PORT } from '@weft/events';
import { InvalidArgumentError, type Option } from 'commander';
import { flag } from './flags.ts';

export interface NatsFlags {
  readonly nats?: string[];
}

export const natsFlag = (description: string): Option => flag('--nats <url,...>', description, natsUrls);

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
