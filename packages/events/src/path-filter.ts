import { posix } from 'node:path';
import type { Event } from './event.ts';

/** Whether an event concerns any of `paths`, or something below one. No paths stand for the whole tree. */
export function pathFilter(paths: readonly string[]): (event: Event) => boolean {
  const subtrees = paths.map((path) => posix.resolve('/', path));
  return (event) => {
    if (subtrees.length === 0 || !('path' in event) || event.path === undefined) return true;
    const touched = event.type === 'renamed' ? [event.path, event.from.path] : [event.path];
    // These change what is below their path too.
    const reachesDown = event.type === 'gap' || (event.type === 'renamed' && event.fileType === 'directory');
    return touched.some((path) =>
      subtrees.some((subtree) => isWithin(path, subtree) || (reachesDown && isWithin(subtree, path))),
    );
  };
}

function isWithin(path: string, directory: string): boolean {
  return directory === '/' || path === directory || path.startsWith(`${directory}/`);
}
