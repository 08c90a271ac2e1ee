import { chromium, type Page } from 'playwright-core';
import { output } from './process.ts';
import { Scope } from './scope.ts';

/** A page in the Chromium that is on PATH, or that CHROMIUM names. It closes with the current scope. */
export async function openBrowser(): Promise<Page> {
  const executablePath = process.env.CHROMIUM ?? (await output(['sh', '-c', 'command -v chromium'])).trim();
  const args = ['--disable-gpu', '--disable-quic', '--disable-background-networking', '--disable-component-update'];
  const browser = await chromium.launch({ executablePath, args });
  Scope.current.defer(() => browser.close());
  return browser.newPage({ viewport: { width: 1240, height: 900 } });
}
