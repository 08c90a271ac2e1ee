import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { Scope } from './scope.ts';

/** A 127.x.y.z address that no other test has, so that every server on it can take its default port. */
export async function loopbackAddress(): Promise<string> {
  const address = `127.${randomInt(1, 255)}.${randomInt(256)}.${randomInt(1, 255)}`;
  // An abstract socket is a name that one process in the network holds at a time, and that no crash leaves behind.
  const claim = createServer().listen(`\0weft-test-${address}`).unref();
  try {
    await once(claim, 'listening');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EADDRINUSE') return loopbackAddress();
    throw error;
  }
  Scope.current.defer(() => claim.close());
  return address;
}

export function canConnect(host: string, port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect({ host, port, timeout: 1000 });
    const finish = (isOpen: boolean) => () => {
      socket.destroy();
      resolve(isOpen);
    };
    socket.on('connect', finish(true)).on('error', finish(false)).on('timeout', finish(false));
  });
}
