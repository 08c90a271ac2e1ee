import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createConnection } from 'node:net';
import { connect } from 'node:tls';

const NATS_PORT = 4222;

/** Resolves to a connection to a server whose certificate `files.ca` has signed. */
export async function handshake({ host, port, servername }, files) {
  const signal = AbortSignal.timeout(20_000);
  const plain = createConnection({ host, port, signal }).on('error', () => {});
  // NATS greets in the clear.
  await once(plain, port === NATS_PORT ? 'data' : 'connect');
  const pem = Object.fromEntries(Object.entries(files).map(([name, path]) => [name, readFileSync(path)]));
  const socket = connect({ socket: plain, servername, ALPNProtocols: ['h2'], ...pem }).on('error', () => {});
  await once(socket, 'secureConnect', { signal });
  return socket;
}

export async function natsAnswer(server, files) {
  const socket = await handshake(server, files);
  socket.write('CONNECT {"verbose":false}\r\nPING\r\n');
  const [answer] = await once(socket, 'data');
  socket.destroy();
  return String(answer);
}
