import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { output } from './process.ts';
import { Scope } from './scope.ts';

/** A 127.x.y.z address that no other test has, so that every server on it can take its default port. */
export function loopbackAddress(): Promise<string> {
  return claimAddress(() => `127.${randomInt(1, 255)}.${randomInt(256)}.${randomInt(1, 255)}`);
}

/** The bridge and the emulated machines have those below 128, and the further clients inside them 200 and 201. */
const HOST_NUMBERS = Array.from({ length: 127 }, (_, index) => 128 + index).filter((n) => n !== 200 && n !== 201);

/** An address on the bridge's subnet for a network namespace. */
export function hostAddress(): Promise<string> {
  requireTestnet();
  return claimAddress(() => `192.0.2.${HOST_NUMBERS[randomInt(HOST_NUMBERS.length)]}`);
}

async function claimAddress(choose: () => string): Promise<string> {
  const address = choose();
  // An abstract socket is a name that one process in the network holds at a time, and that no crash leaves behind.
  const claim = createServer().listen(`\0weft-test-${address}`).unref();
  try {
    await once(claim, 'listening');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EADDRINUSE') return claimAddress(choose);
    throw error;
  }
  Scope.current.defer(() => claim.close());
  return address;
}

/** Fails outside test/tools/testnet. Returns the path of the network outside it. */
export function requireTestnet(): string {
  const outside = process.env.TESTNET_OUTSIDE;
  if (!outside) throw new Error('this test needs the private network; run it as root with `npm test -- FILTER`');
  return outside;
}

let lastOnBridge = 9;

/** A new address that the emulated machine can reach, so that it never takes one cluster for another. */
export async function bridgeAddress(family: 'IPv4' | 'IPv6' = 'IPv4'): Promise<string> {
  requireTestnet();
  const host = ++lastOnBridge;
  const [address, prefix, ...flags] = family === 'IPv4' ? [`192.0.2.${host}`, 24] : [`2001:db8::${host}`, 64, 'nodad'];
  await output(['ip', 'addr', 'replace', `${address}/${prefix}`, 'dev', 'br0', ...flags]);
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
