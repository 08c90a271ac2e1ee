/** A backup is gzipped lines of JSON: the header, and then pages of records, each a key and a value in hex. */
import { createReadStream } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { createGunzip, createGzip } from 'node:zlib';
import type { Cluster, ClusterMap } from '@weft/cluster';
import { checkFormatVersion, errorCode, errorMessage, ignore, SetupError } from '@weft/runtime';
import { type Bytes, bufferOfBytes, bytesOfBuffer } from '@weft/xdr';
import type { RecordView } from '../store/record-view.ts';
import { FORMAT_VERSION } from '../store/schema.ts';

const FORMAT = { format: 'weft backup', version: 1 };
const CHUNK_BYTES = 256 * 1024;

export interface BackupHeader {
  readonly cluster: Cluster;
  readonly map: ClusterMap;
  /** Every change that was acknowledged before this is in the backup. */
  readonly takenAtMs: number;
}

export type Page = Map<Bytes, Bytes>;

export function writeBackup(
  header: BackupHeader,
  view: RecordView,
  write: (data: Buffer) => Promise<void>,
): Promise<void> {
  async function* lines(): AsyncGenerator<string> {
    yield `${JSON.stringify({ ...FORMAT, metadataVersion: FORMAT_VERSION, ...header })}\n`;
    for await (const page of view.pages(''))
      yield `${JSON.stringify(page.map(({ key, value }) => [bufferOfBytes(key).toString('hex'), value.toString('hex')]))}\n`;
  }
  return pipeline(lines, createGzip({ chunkSize: CHUNK_BYTES }), async (chunks) => {
    for await (const chunk of chunks) await write(chunk);
  });
}

/** Reads the whole file. Only its end shows that it is sound, so nothing given to `take` may be relied on before then. */
export async function readBackup(
  path: string,
  take: (page: Page) => Promise<void> | void = ignore,
): Promise<BackupHeader> {
  let header: BackupHeader | undefined;
  for await (const value of valuesIn(path)) {
    if (header)
      await take(new Map((value as [string, string][]).map(([key, bytes]) => [fromHex(key), fromHex(bytes)])));
    else header = headerOf(path, value);
  }
  return header ?? headerOf(path, undefined);
}

function headerOf(path: string, value: unknown): BackupHeader {
  const { format, version, metadataVersion, ...header } = Object(value);
  if (format !== FORMAT.format)
    throw new SetupError(`${path} is not a Weft backup; give a file that 'weft backup' made`);
  checkFormatVersion(path, version, FORMAT.version);
  checkFormatVersion(`the metadata in ${path}`, metadataVersion, FORMAT_VERSION);
  return header;
}

async function* valuesIn(path: string): AsyncGenerator<unknown> {
  const text = createGunzip({ chunkSize: CHUNK_BYTES }).setEncoding('utf8');
  // A failure of either stream reaches the loop.
  pipeline(createReadStream(path), text).catch(ignore);
  try {
    let rest = '';
    for await (const chunk of text) {
      const lines = (rest + chunk).split('\n');
      rest = lines.pop() ?? '';
      for (const line of lines) yield JSON.parse(line);
    }
  } catch (error) {
    const isOfFileSystem = errorCode(error)?.startsWith('E') && !(error instanceof SyntaxError);
    if (isOfFileSystem) throw new SetupError(`cannot read ${path} (${errorMessage(error)})`);
    throw new SetupError(`${path} is damaged, or not a Weft backup (${errorMessage(error)}); use another backup`);
  }
}

function fromHex(text: string): Bytes {
  return bytesOfBuffer(Buffer.from(text, 'hex'));
}
