import { isIPv6 } from 'node:net';
import { errorCode, errorMessage, SetupError } from './errors.ts';

export interface Endpoint {
  readonly host: string;
  readonly port: number;
}

export function formatEndpoint({ host, port }: Endpoint): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Reads `host`, `host:port`, an IPv6 address or `[address]:port`. Undefined when it is none of them. */
export function parseEndpoint(text: string, defaultPort: number): Endpoint | undefined {
  if (isIPv6(text)) return { host: text, port: defaultPort };
  const [, bracketed, plain, digits] = /^(?:\[(.+)\]|([\w.-]+))(?::(\d{1,5}))?$/.exec(text) ?? [];
  const host = bracketed !== undefined && isIPv6(bracketed) ? bracketed : plain;
  const port = digits === undefined ? defaultPort : Number(digits);
  return host !== undefined && port >= 1 && port <= 65535 ? { host, port } : undefined;
}

/** Explains a failure to listen. `portFlag` is the flag that chooses this port. */
export function listenError(error: unknown, endpoint: Endpoint, portFlag: string): SetupError {
  const causes: Record<string, string> = {
    EADDRINUSE: `the port is in use; stop what holds it, or choose another with ${portFlag}`,
    EADDRNOTAVAIL: 'this machine has no such address; give --host one of its own',
    EACCES: `the port needs privileges; choose one above 1023 with ${portFlag}`,
  };
  const cause = causes[errorCode(error) ?? ''] ?? errorMessage(error);
  return new SetupError(`cannot listen on ${formatEndpoint(endpoint)}: ${cause}`);
}

export function isWildcard(host: string): boolean {
  return host === '0.0.0.0' || host === '::';
}
