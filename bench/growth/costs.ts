import { type Measurement, settle } from '../nfsload.ts';
import { markdownTable, memoryTable, type Report } from '../report.ts';
import type { Server } from '../servers.ts';
import { cpuMs } from '../usage.ts';

/** What each operation costs at the usual size, and then at ten times that. */
export class Costs {
  private readonly rows = new Map<string, number[]>();

  note(title: string, cost: number): void {
    this.rows.set(title, [...(this.rows.get(title) ?? []), cost]);
    console.error(`${title}: ${cost.toFixed(1)}`);
  }

  noteCpu(title: string, { server_cpu_s, operations }: Measurement): void {
    this.note(`${title}, CPU µs`, (server_cpu_s * 1e6) / operations);
  }

  /** `work` resolves to the number of operations that it made. */
  async measureCpu(title: string, server: Server, work: () => Promise<number>): Promise<void> {
    await settle(server);
    const pids = Object.values(server.pids);
    const beforeMs = cpuMs(pids);
    const operations = await work();
    this.note(`${title}, CPU µs`, ((cpuMs(pids) - beforeMs) * 1000) / operations);
  }

  report(peakMemoryMiB: Readonly<Record<string, number>>): Report {
    const figure = (value: number) => value.toLocaleString('en-US', { maximumSignificantDigits: 3 });
    const rows = [...this.rows].map(([title, [usual = 0, large = 0]]) => [
      title,
      figure(usual),
      figure(large),
      `${(large / usual).toFixed(2)}×`,
    ]);
    return {
      figures: { costs: Object.fromEntries(this.rows), peakMemoryMiB },
      tables: [markdownTable(['Cost', 'Usual', 'Ten times', 'Growth'], rows), memoryTable(peakMemoryMiB)],
    };
  }
}
