import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { loopbackAddress } from './addresses.ts';
import { REPOSITORY } from './cluster.ts';
import { get } from './http.ts';
import { TestProcess } from './process.ts';
import { temporaryFolder } from './scope.ts';

export const ALERT_RULES = join(REPOSITORY, 'deploy/helm/weft/files/alerts.yaml');
export const DASHBOARD = join(REPOSITORY, 'deploy/helm/weft/files/dashboard.json');

export interface Series {
  readonly metric: Readonly<Record<string, string>>;
  readonly value: number;
}

/** A real Prometheus that has Weft's alert rules, and scrapes twice a second. */
export class Prometheus {
  private constructor(private readonly url: string) {}

  static async start(targetUrls: readonly string[]): Promise<Prometheus> {
    const folder = await temporaryFolder();
    const address = `${await loopbackAddress()}:9090`;
    const configuration = {
      global: { scrape_interval: '500ms', evaluation_interval: '500ms' },
      rule_files: [ALERT_RULES],
      scrape_configs: [{ job_name: 'weft', static_configs: [{ targets: targetUrls.map((url) => new URL(url).host) }] }],
    };
    await writeFile(join(folder, 'prometheus.yml'), JSON.stringify(configuration));
    const server = TestProcess.serve('prometheus', [
      'prometheus',
      `--config.file=${folder}/prometheus.yml`,
      `--storage.tsdb.path=${folder}/data`,
      `--web.listen-address=${address}`,
    ]);
    await server.until(async () => (await get(`http://${address}/-/ready`)).status === 200);
    return new Prometheus(`http://${address}`);
  }

  async query(query: string): Promise<Series[]> {
    const { result } = await this.api<{ result: { metric: Series['metric']; value: [number, string] }[] }>(
      `query?${new URLSearchParams({ query })}`,
    );
    return result.map(({ metric, value }) => ({ metric, value: Number(value[1]) }));
  }

  async rules(): Promise<{ name: string; query: string; health: string; state: string }[]> {
    const { groups } = await this.api<{ groups: { rules: Awaited<ReturnType<Prometheus['rules']>> }[] }>('rules');
    return groups.flatMap(({ rules }) => rules);
  }

  private async api<T>(path: string): Promise<T> {
    const { status, body } = await get(`${this.url}/api/v1/${path}`);
    if (status !== 200) throw new Error(`${decodeURIComponent(path)}: ${body}`);
    return JSON.parse(body).data;
  }
}
