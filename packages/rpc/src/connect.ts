import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { connect as connectSocket } from 'node:net';
import { type Endpoint, errorCode } from '@weft/runtime';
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
  readonly timeoutMs?: number;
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
  const { programs = [], localAddress, timeoutMs = 5000 } = options;
  const target = { ...endpoint, localAddress, localPort };
  const connection = new Connection((onread) => connectSocket({ ...target, onread }), { programs });
  const timeout = Object.assign(new Error(`no answer within ${timeoutMs / 1000} s`), { code: 'ETIMEDOUT' });
  const timer = setTimeout(() => connection.socket.destroy(timeout), timeoutMs);
  await once(connection.socket, 'connect').finally(() => clearTimeout(timer));
  return connection;
}
