import { chownSync, mkdirSync, readdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { IProjectedVolumeSource } from 'kubernetes-models/v1';
import type { Store } from './store.ts';

/** Entries of Secrets and ConfigMaps as files. As under a kubelet, they all change at once, when a link is replaced. */
export class ProjectedVolume {
  private written = '';
  private versions = 0;

  constructor(
    readonly folder: string,
    private readonly source: IProjectedVolumeSource,
    private readonly fsGroup: number,
    private readonly store: Store,
  ) {
    mkdirSync(folder, 0o755);
    const missing = this.update();
    if (missing) throw new Error(`there is nothing to mount as ${missing}`);
  }

  /** While a file that is not optional is missing, this returns its path and changes nothing. */
  update(): string | undefined {
    const files: [path: string, base64: string][] = [];
    for (const { secret, configMap } of this.source.sources ?? []) {
      const { name = '', items = [], optional } = secret ?? configMap ?? {};
      const data = this.store.get(secret ? 'Secret' : 'ConfigMap', name)?.data;
      for (const { key, path } of items) {
        const value = data?.[key];
        if (value !== undefined) files.push([path, secret ? value : Buffer.from(value).toString('base64')]);
        else if (!optional) return path;
      }
    }
    if (JSON.stringify(files) !== this.written) this.write(files);
    return undefined;
  }

  private write(files: readonly [string, string][]): void {
    const at = (...names: string[]): string => join(this.folder, ...names);
    const version = `..${++this.versions}`;
    mkdirSync(at(version), 0o755);
    for (const [path, base64] of files) {
      mkdirSync(dirname(at(version, path)), { recursive: true, mode: 0o755 });
      writeFileSync(at(version, path), Buffer.from(base64, 'base64'), { mode: this.source.defaultMode });
      chownSync(at(version, path), 0, this.fsGroup);
    }
    symlinkSync(version, at('..next'));
    renameSync(at('..next'), at('..data'));
    const [wanted, present] = [readdirSync(at(version)), readdirSync(this.folder)];
    for (const name of wanted) if (!present.includes(name)) symlinkSync(join('..data', name), at(name));
    for (const name of present)
      if (![...wanted, version, '..data'].includes(name)) rmSync(at(name), { recursive: true });
    this.written = JSON.stringify(files);
  }
}
