import { join } from 'node:path';
import { TOOLS } from '../guest.ts';
import { output } from '../process.ts';

/** The path of a program that test/tools/fetch-program has fetched. */
export async function programIn(fetched: string, name: string): Promise<string> {
  return join((await output([`${TOOLS}/fetch-program`, fetched])).trim(), name);
}
