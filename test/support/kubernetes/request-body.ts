import type { IncomingMessage } from 'node:http';
import { buffer, text } from 'node:stream/consumers';
import protobuf from 'protobufjs';
import { parse } from 'yaml';

const MAGIC_BYTES = 4;

/** Helm sends the chart's objects as text, and the Secret in which it records a release as protobuf. */
const { root } = protobuf.parse(`
  syntax = "proto3";
  message Envelope { Secret secret = 2; }
  message Secret { Metadata metadata = 1; map<string, bytes> data = 2; string type = 3; }
  message Metadata { string name = 1; map<string, string> labels = 11; }
`);

export async function readObject(request: IncomingMessage): Promise<object> {
  if (!request.headers['content-type']?.includes('protobuf')) return parse(await text(request));
  const envelope = root.lookupType('Envelope');
  const message = envelope.decode((await buffer(request)).subarray(MAGIC_BYTES));
  return envelope.toObject(message, { bytes: String }).secret;
}
