import { Histogram } from './histogram.ts';
import type { Scrape } from './scrape.ts';

const SAMPLE_MS = 50;

/**
 * What the process uses, and how late its timers are. prom-client's own figures for the event loop start again at
 * every scrape, so that of two Prometheus servers only one would see a stall.
 */
export class ProcessFigures {
  private readonly delays = new Histogram();

  constructor(private readonly version: string) {
    let dueAtMs = performance.now() + SAMPLE_MS;
    setInterval(() => {
      const nowMs = performance.now();
      this.delays.observe(Math.max(0, nowMs - dueAtMs));
      dueAtMs = nowMs + SAMPLE_MS;
    }, SAMPLE_MS).unref();
  }

  report(scrape: Scrape): void {
    const { user, system } = process.cpuUsage();
    scrape.gauge('weft_build_info', 'The version of Weft.', [[{ version: this.version }, 1]]);
    scrape.histogram('weft_event_loop_delay_seconds', `How late a timer of ${SAMPLE_MS} ms fires.`, this.delays);
    scrape.counter('process_cpu_seconds_total', 'Processor time, user and system.', (user + system) / 1e6);
    scrape.gauge('process_resident_memory_bytes', 'Resident memory.', process.memoryUsage.rss());
    scrape.gauge('process_start_time_seconds', 'When the process started.', Math.round(performance.timeOrigin / 1000));
  }
}
