/** Reads the values of flags. Each error completes commander's "option '--x' argument 'y' is invalid." */
import { isIP } from 'node:net';
import { MAX_COPIES, parseNetwork } from '@weft/cluster';
import { NFS_PORT } from '@weft/nfs';
import { FLAVORS, type Flavor } from '@weft/rpc';
import { type Endpoint, formatEndpoint, parseEndpoint } from '@weft/runtime';
import { InvalidArgumentError } from 'commander';
import ipaddr from 'ipaddr.js';

export const CONTROL_PORT = 7490;
export const DS_PEER_PORT = 7492;
const KIB = 1024;

function invalid(hint: string): never {
  throw new InvalidArgumentError(hint);
}

export function integer(min: number, max: number): (text: string) => number {
  return (text) => {
    const value = /^\d+$/.test(text.trim()) ? Number(text) : Number.NaN;
    return value >= min && value <= max ? value : invalid(`Give a whole number from ${min} to ${max}.`);
  };
}

/** 0 takes any free port. */
export const port = integer(0, 65_535);

export const replicas = integer(1, MAX_COPIES);

export function ipAddress(text: string): string {
  const address = text.trim().replace(/^\[(.*)\]$/, '$1');
  if (!isIP(address) || address.includes('%'))
    invalid('Give a numeric IPv4 or IPv6 address: layouts cannot carry names.');
  return ipaddr.process(address).toString();
}

export function reachableAddress(text: string): string {
  const address = ipAddress(text);
  return ipaddr.parse(address).range() === 'unspecified' ? invalid('Give an address that others can reach.') : address;
}

/** The last label of a name starts with a letter, or a resolver would take 10.1 for the address 10.0.0.1. */
export function addressOrName(text: string): string {
  return /^([a-z0-9][\w-]*\.)*[a-z][\w-]*\.?$/i.test(text.trim()) ? text.trim() : ipAddress(text);
}

export function stripeUnit(text: string): number {
  const [, digits, unit = ''] = /^(\d+)\s*(?:([km])(?:i?b|i)?)?$/i.exec(text.trim()) ?? [];
  const bytes = Number(digits) * KIB ** ['', 'k', 'm'].indexOf(unit.toLowerCase());
  const isValid = bytes >= 64 * KIB && bytes <= 64 * KIB * KIB && Number.isInteger(Math.log2(bytes));
  return isValid ? bytes : invalid('Give a power of two from 64K to 64M.');
}

export function serverName(text: string): string {
  return /^[A-Za-z0-9][\w.-]{0,127}$/.test(text) ? text : invalid("Use up to 128 letters, digits, '.', '_' and '-'.");
}

/** `source` completes "the 16 hex digits that". */
export function hexId(source: string): (text: string) => string {
  return (text) =>
    /^[0-9a-f]{16}$/i.test(text.trim()) ? text.trim().toLowerCase() : invalid(`Give the 16 hex digits that ${source}.`);
}

export function path(text: string): string {
  return text.trim() === '' ? invalid('Give a path.') : text;
}

export function endpoint(defaultPort: number): (text: string) => Endpoint {
  return (text) =>
    parseEndpoint(text.trim(), defaultPort) ?? invalid('Give HOST or HOST:PORT, with an IPv6 host in brackets.');
}

export interface Location extends Endpoint {
  readonly path: string;
}

export function locations(text: string, earlier: Location[] = []): Location[] {
  const [, server = '', path] = /^(.*?):(\/.*)$/s.exec(text) ?? [];
  const endpoint = parseEndpoint(server, NFS_PORT);
  if (!endpoint || path === undefined || path.startsWith('//'))
    invalid('Give HOST:/PATH, with an IPv6 host in brackets.');
  return [...earlier, { host: addressOrName(endpoint.host), port: endpoint.port, path }];
}

/** For a flag that takes a list with commas, and may be repeated. */
function listOf(parse: (item: string) => string): (text: string, earlier: string[] | undefined) => string[] {
  return (text, earlier = []) => {
    const items = text.split(/[\s,]+/).filter((item) => item !== '');
    return items.length === 0 ? invalid('Give one value at least.') : [...earlier, ...items.map(parse)];
  };
}

export const controlAddresses = listOf((item) => formatEndpoint(endpoint(CONTROL_PORT)(item)));

export const peerAddresses = listOf((item) => formatEndpoint(endpoint(DS_PEER_PORT)(item)));

export const hosts = listOf(addressOrName);

export const serverNames = listOf(serverName);

export const etcdUrls = listOf((item) => {
  const text = item.includes('://') ? item : `http://${item}`;
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || url.pathname !== '/' || url.username || /[?#]/.test(text))
    invalid('Give URLs like http://HOST:2379.');
  return /:\d+\/?$/.test(text) ? text.replace(/\/$/, '') : `${url.origin}:2379`;
});

export const networks = listOf(
  (item) => parseNetwork(item) ?? invalid('Give networks like 192.0.2.0/24 or 2001:db8::/64.'),
);

export function flavors(text: string, earlier: Flavor[] | undefined): Flavor[] {
  const named = (item: string): string =>
    FLAVORS.find((flavor) => flavor === item.toLowerCase()) ?? invalid(`Give some of ${FLAVORS.join(', ')}.`);
  return [...new Set(listOf(named)(text, earlier))] as Flavor[];
}
