import { basename } from 'node:path';
import type { UserConsoleLog } from 'vitest';
import { DefaultReporter, type TestModule } from 'vitest/node';

const LONGEST_SHOWN = 8;

const secondsOf = (file: TestModule): number => {
  const { setupDuration, collectDuration, duration } = file.diagnostic();
  return (setupDuration + collectDuration + duration) / 1000;
};

/** Ends a long run with all that its reader needs: what failed tests printed, the failures, and where the time went. */
export default class ClosingReporter extends DefaultReporter {
  private readonly printed: UserConsoleLog[] = [];

  override onUserConsoleLog(log: UserConsoleLog): void {
    this.printed.push(log);
    super.onUserConsoleLog(log);
  }

  override onTestRunEnd(...outcome: Parameters<DefaultReporter['onTestRunEnd']>): void {
    const [files] = outcome;
    const failed = new Set(files.flatMap((file) => [...file.children.allTests('failed')].map(({ id }) => id)));
    for (const log of this.printed) if (log.taskId && failed.has(log.taskId)) super.onUserConsoleLog(log);
    super.onTestRunEnd(...outcome);

    const projects = [...new Set(files.map(({ project }) => project.name))].map((name) => {
      const own = files.filter(({ project }) => project.name === name);
      return `${name} ${own.reduce((sum, file) => sum + secondsOf(file), 0).toFixed()}`;
    });
    const longest = files
      .toSorted((a, b) => secondsOf(b) - secondsOf(a))
      .slice(0, LONGEST_SHOWN)
      .map((file) => `${file.project.name}/${basename(file.moduleId, '.test.ts')} ${secondsOf(file).toFixed()}`);
    this.log(`Seconds by project, summed over its files: ${projects.join(', ')}\nLongest files: ${longest.join(', ')}`);
  }
}
