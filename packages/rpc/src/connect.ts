import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { connect as connectSocket } from 'node:net';
import { type Endpoint, errorCode, formatEndpoint, type TlsEnd, TlsMismatch } from '@weft/runtime';
import type { Program } from './call.ts';
import { Connection } from './connection.ts';

/** The range from which Linux picks its own source ports. */
const RESERVED_PORTS = { first: 665, end: 1024 };
const RESERVED_PORT_ATTEMPTS = 40;

export interface ConnectOptions {
  readonly programs?: readonly Program[];
  /** Connects from a port below 1024, where this process may bind one. */
  readonly reservedPort?: boolean;
  readonly localAddress?: string | undefined;
  /** For connecting, with the TLS handshake. */
  readonly timeoutMs?: number;
  /** RPC-with-TLS (RFC 9289). It never falls back to plaintext. */
  readonly tls?: TlsEnd | undefined;
}

export async function connect(endpoint: Endpoint, options: ConnectOptions = {}): Promise<Connection> {
  for (let attempt = 0; options.reservedPort && attempt < RESERVED_PORT_ATTEMPTS; attempt++) {
    try {
      return await connectFrom(randomInt(RESERVED_PORTS.first, RESERVED_PORTS.end), endpoint, options);
    } catch (error) {
      const code = errorCode(error);
      if (code === 'EACCES') break;
      if (code !== 'EADDRINUSE' && code !== 'EADDRNOTAVAIL') throw error;
    }
  }
  return connectFrom(0, endpoint, options);
}

async function connectFrom(localPort: number, endpoint: Endpoint, options: ConnectOptions): Promise<Connection> {
  const { programs = [], localAddress, timeoutMs = 5000, tls } = options;
  const target = { ...endpoint, localAddress, localPort };
  const connection = new Connection((onread) => connectSocket({ ...target, onread }), { programs, standing: 'peer' });
  const timeout = Object.assign(new Error(`no answer within ${timeoutMs / 1000} s`), { code: 'ETIMEDOUT' });
  const timer = setTimeout(() => connection.socket.destroy(timeout), timeoutMs);
  try {
    await once(connection.socket, 'connect');
    if (tls && !(await connection.startTls(tls, endpoint.host)))
      throw new TlsMismatch(`${formatEndpoint(endpoint)} does not offer TLS; start it with a certificate`);
    return connection;
  } catch (error) {
    connection.close();
    throw connection.socket.errored === timeout ? timeout : error;
  } finally {
    clearTimeout(timer);
  }
}
