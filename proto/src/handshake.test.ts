import { expect, onTestFinished, test, vi } from 'vitest';
import { ClusterKey } from './cluster-key.ts';
import { Gatekeeper, obtainToken, WrongKey } from './handshake.ts';

const [key, otherKey] = ['a', 'b'].map((letter) => new ClusterKey(letter.repeat(32)));
const server = new Gatekeeper(key);
const tokenOf = (gatekeeper, callerKey = key) =>
  obtainToken(callerKey, 'host:1', async (nonce) => gatekeeper.challenge(nonce));

test('a token is good on the server that made its challenge, and on no other', async () => {
  const token = await tokenOf(server);
  expect(server.admits(token)).toBe(true);
  expect(new Gatekeeper(key).admits(token)).toBe(false);
});

test('a caller finds out that the keys differ, and is told what to do', async () => {
  await expect(tokenOf(server, otherKey)).rejects.toThrow(WrongKey);
  await expect(tokenOf(server, otherKey)).rejects.toThrow(/host:1 has a different cluster key.*--key-file/);
});

test('a recorded answer does not pass for the server', async () => {
  const recorded = server.challenge('an earlier nonce');
  await expect(obtainToken(key, 'host:1', async () => recorded)).rejects.toThrow(WrongKey);
});

test('only the token that authentication.proto describes is admitted', () => {
  const { challenge, proof } = server.challenge('nonce');
  const signed = (signer, text) => `${text}.${signer.prove(`caller ${text}`)}`;
  expect(server.admits(signed(key, challenge))).toBe(true);
  const bad = [
    '',
    'undefined',
    challenge,
    `${challenge}.${proof}`,
    signed(otherKey, challenge),
    signed(key, `9${challenge}`),
  ];
  expect(bad.filter((token) => server.admits(token))).toEqual([]);
});

test('a token lasts a minute', async () => {
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const token = await tokenOf(server);
  vi.advanceTimersByTime(59_000);
  expect(server.admits(token)).toBe(true);
  vi.advanceTimersByTime(2000);
  expect(server.admits(token)).toBe(false);
});
