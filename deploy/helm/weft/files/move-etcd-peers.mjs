// Gives every member of etcd a peer URL with PEER_SCHEME and PEER_PORT.
import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

const { INSTALLED_MODE, ETCD, PEER_SCHEME, PEER_PORT } = process.env;
const ATTEMPTS = 30;
const TIMEOUT_MS = 5000;

async function call(etcd, method, request) {
  const options = { method: 'POST', body: JSON.stringify(request), signal: AbortSignal.timeout(TIMEOUT_MS) };
  const response = await fetch(`${etcd}/v3/cluster/member/${method}`, options);
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

async function move(etcd) {
  const { members } = await call(etcd, 'list', {});
  const hosts = members.map(({ peerURLs }) => new URL(peerURLs[0]).hostname);
  // A member that does not listen there yet would be cut off.
  for (const host of hosts) {
    const socket = connect({ host, port: Number(PEER_PORT), signal: AbortSignal.timeout(TIMEOUT_MS) });
    await once(socket, 'connect').catch(() => Promise.reject(new Error(`${host} does not listen on ${PEER_PORT}`)));
    socket.destroy();
  }
  for (const [index, { ID }] of members.entries()) {
    const url = `${PEER_SCHEME}://${hosts[index]}:${PEER_PORT}`;
    await call(etcd, 'update', { ID, peerURLs: [url] });
    console.log(`A member is at ${url}.`);
  }
}

// Only between allow and prefer do the URLs change, and then every member listens both ways.
if (INSTALLED_MODE !== (PEER_SCHEME === 'https' ? 'allow' : 'prefer')) process.exit(0);

const urls = ETCD.split(',');
for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
  try {
    await move(urls[attempt % urls.length]);
    process.exit(0);
  } catch (error) {
    console.error(`Cannot move etcd's members (${error.cause?.message ?? error.message}).`);
    await sleep(1000);
  }
}
console.error("Wait until all of etcd's pods are up to date and ready, and upgrade again.");
process.exit(1);
