import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { parseAllDocuments } from 'yaml';
import { REPOSITORY } from '../cluster.ts';
import { type Outcome, output, run } from '../process.ts';
import { temporaryFolder } from '../scope.ts';
import { type Kind, NAMESPACE, type Named } from './objects.ts';
import { programIn } from './programs.ts';

export const CHART = join(REPOSITORY, 'deploy/helm/weft');
export const HELM_VERSIONS = [3, 4] as const;

/** The contents of a values file, or its path. */
export type Values = object | string;

/** The real Helm, which sees nothing of this machine's own settings or clusters. */
export class Helm {
  private constructor(
    private readonly program: string,
    private readonly env: NodeJS.ProcessEnv,
  ) {}

  static async of(version: (typeof HELM_VERSIONS)[number], kubeconfig?: string): Promise<Helm> {
    const home = await temporaryFolder();
    const inherited = Object.keys(process.env).filter((name) => /^(HELM_|KUBE|XDG_)/.test(name));
    return new Helm(await programIn(`helm-${version}`, 'helm'), {
      ...Object.fromEntries(inherited.map((name) => [name, undefined])),
      HOME: home,
      HELM_NAMESPACE: NAMESPACE,
      KUBECONFIG: kubeconfig ?? join(home, 'none'),
    });
  }

  /** Runs it to its end, whatever its exit code. */
  async run(args: readonly string[], ...values: Values[]): Promise<Outcome> {
    return run(await this.command(args, values), { env: this.env });
  }

  /** Runs a command that must succeed. */
  async output(args: readonly string[], ...values: Values[]): Promise<string> {
    return output(await this.command(args, values), { env: this.env });
  }

  /** The objects of a release named `weft`, hooks included. */
  async render(...values: Values[]): Promise<Manifest> {
    return new Manifest(await this.output(['template', 'weft', CHART], ...values));
  }

  private async command(args: readonly string[], values: readonly Values[]): Promise<string[]> {
    const files = await Promise.all(values.map((each) => (typeof each === 'string' ? each : save(each))));
    return [this.program, ...args, ...files.map((file) => `--values=${file}`)];
  }
}

async function save(values: object): Promise<string> {
  const file = join(await temporaryFolder(), 'values.json');
  await writeFile(file, JSON.stringify(values));
  return file;
}

export class Manifest {
  readonly objects: Named[];

  /** A key that appears twice is an error here, where Helm would let the last one win. */
  constructor(yaml: string) {
    this.objects = parseAllDocuments(yaml, { version: '1.1' }).flatMap((document) => {
      if (document.errors[0]) throw document.errors[0];
      return document.toJS() ?? [];
    });
  }

  list<K extends Kind>(kind: K): Named<K>[] {
    return this.objects.filter((object) => object.kind === kind) as Named<K>[];
  }

  get<K extends Kind>(kind: K, name: string): Named<K> {
    const found = this.list(kind).find(({ metadata }) => metadata.name === name);
    if (!found) throw new Error(`the chart made no ${kind} named ${name}`);
    return found;
  }
}
