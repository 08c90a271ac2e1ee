/** File calls on plain descriptors, which the system calls in `@weft/runtime` need. All that can wait run in the thread pool. */
import fs from 'node:fs';
import { promisify } from 'node:util';

export { openCached } from '@weft/runtime';

export const open = promisify(fs.open);
export const close = promisify(fs.close);
export const fstat = promisify(fs.fstat);
export const fdatasync = promisify(fs.fdatasync);
export const ftruncate = promisify(fs.ftruncate);

export function pread(fd: number, into: Buffer, position: number): Promise<number> {
  return new Promise((resolve, reject) => {
    fs.read(fd, into, 0, into.length, position, (error, count) => (error ? reject(error) : resolve(count)));
  });
}

export function pwrite(fd: number, data: Buffer, position: number): Promise<number> {
  return new Promise((resolve, reject) => {
    fs.write(fd, data, 0, data.length, position, (error, count) => (error ? reject(error) : resolve(count)));
  });
}
