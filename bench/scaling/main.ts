import { alone } from '../alone.ts';
import { MACHINE } from '../report.ts';
import { copiesTable, measureCopies } from './copies.ts';
import { type Costs, measureCosts } from './costs.ts';
import { modelOf, modelTables } from './model.ts';
import { measureMoves, movesTable } from './moves.ts';
import { parseOptions } from './options.ts';
import { measureThroughput, throughputTable } from './throughput.ts';

const options = parseOptions();

async function main(): Promise<void> {
  const { parts } = options;
  const throughput = parts.includes('throughput') ? await alone(() => measureThroughput(options)) : undefined;
  const moves = parts.includes('moves') ? await alone(() => measureMoves(options)) : undefined;
  const copies = parts.includes('copies') ? await alone(() => measureCopies(options)) : undefined;
  const costs: Costs[] = [];
  for (const servers of parts.includes('model') ? options.modelServers : []) {
    costs.push(await alone(() => measureCosts(servers, options.modelClients)));
    console.error(JSON.stringify(costs.at(-1)));
  }
  const model = costs.length > 0 ? modelOf(costs, options.linkMbit) : undefined;

  if (options.json)
    return console.log(JSON.stringify({ machine: MACHINE, options, throughput, moves, copies, costs, model }));
  const tables = [
    throughput && throughputTable(throughput),
    moves && movesTable(moves),
    copies && copiesTable(copies),
    model && modelTables(costs, model),
  ];
  console.log([MACHINE, ...tables.filter(Boolean)].join('\n\n'));
}

await main();
process.exit();
