import { rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { eventually } from './eventually.ts';
import { temporaryFolder } from './scope.ts';

/** The rules of each path. */
export type Exported = Readonly<Record<string, readonly object[]>>;

const VERDICT = /a changed file is (in force|not usable)/g;

export class ExportsFile {
  private constructor(readonly path: string) {}

  static async create(exported: Exported): Promise<ExportsFile> {
    const file = new ExportsFile(join(await temporaryFolder(), 'exports.yaml'));
    await file.write(exported);
    return file;
  }

  get flags(): string[] {
    return ['--exports', this.path];
  }

  /** Resolves when the server has taken the new content, or has refused it. */
  async change(server: { logs(): string }, exported: Exported | string): Promise<void> {
    const verdicts = (): number => server.logs().match(VERDICT)?.length ?? 0;
    const before = verdicts();
    await this.write(exported);
    await eventually(() => verdicts() > before);
  }

  private async write(exported: Exported | string): Promise<void> {
    const text =
      typeof exported === 'string'
        ? exported
        : stringify({ exports: Object.entries(exported).map(([path, rules]) => ({ path, rules })) });
    await writeFile(`${this.path}.new`, text);
    await rename(`${this.path}.new`, this.path);
  }
}
