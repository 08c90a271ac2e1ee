/** V8's bytecode for the bundle, made when it is built. Compiling would otherwise be a third of every command's start. */
import { readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { Script } from 'node:vm';
import { crc32 } from 'node:zlib';

const CHECKSUM_BYTES = 4;

const cacheFileOf = (file: string): string => `${file}.cache`;

/** V8 refuses the cache of another version, but of the source it checks only the length, and damage not at all. */
const checksumOf = (source: Buffer, code: Buffer): number => crc32(code, crc32(source));

function compile(file: string, source: Buffer, cachedData?: Buffer): Script {
  return new Script(`(function (require, __dirname) {${source}\n})`, { filename: file, cachedData });
}

export function writeCodeCache(file: string): void {
  const source = readFileSync(file);
  // Otherwise V8 leaves each function until its first call. The cache is good only under the flags that it is written with.
  setFlagsFromString('--no-lazy');
  const script = compile(file, source);
  setFlagsFromString('--lazy');
  const code = script.createCachedData();
  const checksum = Buffer.alloc(CHECKSUM_BYTES);
  checksum.writeUInt32BE(checksumOf(source, code));
  writeFileSync(cacheFileOf(file), Buffer.concat([checksum, code]));
}

/** Runs a CommonJS file that exports nothing. With no cache that fits, it only starts more slowly. */
export function runWithCodeCache(file: string): void {
  const source = readFileSync(file);
  compile(file, source, cachedCodeOf(file, source)).runInThisContext()(createRequire(file), dirname(file));
}

function cachedCodeOf(file: string, source: Buffer): Buffer | undefined {
  try {
    const cache = readFileSync(cacheFileOf(file));
    const code = cache.subarray(CHECKSUM_BYTES);
    return cache.readUInt32BE() === checksumOf(source, code) ? code : undefined;
  } catch {
    return undefined;
  }
}
