import { createHash } from 'node:crypto';

/** Returns a function that gives a whole number below its argument. */
export function seededRandom(seed) {
  let draws = 0;
  return (limit) => createHash('sha1').update(`${seed} ${draws++}`).digest().readUInt32BE() % (limit || 1);
}

class File {
  content = Buffer.alloc(0);
  links = 0;
  hasChanged = false;

  resize(size) {
    this.content = Buffer.concat([this.content], size);
    this.hasChanged = true;
  }

  write(offset, data) {
    this.resize(Math.max(this.content.length, offset + data.length));
    data.copy(this.content, offset);
  }

  punch(offset, length) {
    if (offset < this.content.length) this.write(offset, Buffer.alloc(Math.min(length, this.content.length - offset)));
  }
}

class Directory {
  entries = new Map();

  get subdirectories() {
    return [...this.entries.values()].filter((node) => node instanceof Directory);
  }

  get links() {
    return 2 + this.subdirectories.length;
  }

  /** Itself and all below it. */
  tree() {
    return [this, ...this.subdirectories.flatMap((directory) => directory.tree())];
  }

  set(name, node) {
    for (const [each, step] of [
      [this.entries.get(name), -1],
      [node, 1],
    ])
      if (each instanceof File) each.links += step;
    if (node) this.entries.set(name, node);
    else this.entries.delete(name);
    return 'OK';
  }
}

/** A POSIX tree in memory. Each method makes its change, or not, and returns the NFS status for it. */
export class FileSystemModel {
  root = new Directory();

  directories() {
    return this.root.tree();
  }

  open(directory, name, truncates) {
    const node = directory.entries.get(name);
    if (node instanceof Directory) return 'ISDIR';
    if (truncates) node?.resize(0);
    return node ? 'OK' : directory.set(name, new File());
  }

  mkdir(directory, name) {
    return directory.entries.has(name) ? 'EXIST' : directory.set(name, new Directory());
  }

  link(file, directory, name) {
    if (directory.entries.has(name)) return 'EXIST';
    return file.links === 0 ? 'NOENT' : directory.set(name, file);
  }

  remove(directory, name) {
    const node = directory.entries.get(name);
    if (!node) return 'NOENT';
    return node.entries?.size ? 'NOTEMPTY' : directory.set(name, undefined);
  }

  rename(source, from, target, to) {
    const [moved, replaced] = [source.entries.get(from), target.entries.get(to)];
    if (!moved) return 'NOENT';
    if (moved === replaced) return 'OK';
    if (moved.tree?.().includes(target)) return 'INVAL';
    if (replaced && replaced.constructor !== moved.constructor) return 'EXIST';
    if (replaced?.entries?.size) return 'NOTEMPTY';
    source.set(from, undefined);
    return target.set(to, moved);
  }
}
