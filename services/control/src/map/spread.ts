/** How evenly a server's slots are spaced, which is what lets a sequential reader use every server at once. */

/** For each slot, the servers that are to hold it, the primary first. */
export type Rows = string[][];

const REACH = 16;

/** How closely other slots that `name` leads, or with `asAnyCopy` holds, surround `slot`. Lower is better. */
export function crowding(rows: Rows, slot: number, name: string, asAnyCopy = false): number {
  const has = (index: number): number => {
    const row = rows[(index + rows.length) % rows.length] as string[];
    return (asAnyCopy ? row.includes(name) : row[0] === name) ? 1 : 0;
  };
  const reach = Math.min(REACH, Math.ceil(rows.length / 2));
  let sum = 0;
  // The weight falls smoothly to nothing, so that even spacing is always the best.
  for (let distance = 1; distance < reach; distance++) {
    sum += (has(slot - distance) + has(slot + distance)) * (1 / distance - 1 / reach) ** 2;
  }
  return sum;
}

/** `row` with `name` as its primary: moved up if it has a copy, or else in place of the primary. */
export function ledBy(row: readonly string[], name: string): string[] {
  return [name, ...(row.includes(name) ? row.filter((each) => each !== name) : row.slice(1))];
}

type Cost = (slot: number, row: readonly string[]) => number;

/**
 * Spreads the primaries better where that changes no server's counts. `costOf` is the number of copies that a row would
 * have to be sent, or Infinity for a row that is not allowed; its sum never rises.
 */
export function spreadPrimaries(rows: Rows, names: readonly string[], costOf: Cost): void {
  const dealt = rows.map((row, slot) => ledBy(row, names[slot % names.length] as string));
  const countsOf = (all: Rows): string => `${all.flat().sort()} ${all.map(([primary]) => primary).sort()}`;
  const totalCost = (all: Rows): number => all.reduce((sum, row, slot) => sum + costOf(slot, row), 0);
  // Dealing the slots out in turn is the best there is, and trades between pairs do not always find it.
  if (countsOf(dealt) === countsOf(rows) && totalCost(dealt) <= totalCost(rows)) Object.assign(rows, dealt);
  else tradePrimaries(rows, costOf);
}

const MAX_PASSES = 20;
/** How far apart two slots that trade primaries may be. */
const TRADE_REACH = 64;

function tradePrimaries(rows: Rows, costOf: Cost): void {
  const trade = (i: number, j: number): boolean => {
    const [rowI, rowJ] = [rows[i], rows[j]] as [string[], string[]];
    const [a, b] = [rowI[0], rowJ[0]] as [string, string];
    if (a === b || rowI.includes(b) !== rowJ.includes(a)) return false;
    const [newI, newJ] = [ledBy(rowI, b), ledBy(rowJ, a)];
    if (costOf(i, newI) + costOf(j, newJ) > costOf(i, rowI) + costOf(j, rowJ)) return false;
    const before = crowding(rows, i, a) + crowding(rows, j, b);
    [rows[i], rows[j]] = [newI, newJ];
    if (crowding(rows, i, b) + crowding(rows, j, a) < before - 1e-9) return true;
    [rows[i], rows[j]] = [rowI, rowJ];
    return false;
  };
  for (let pass = 0, hasTraded = true; hasTraded && pass < MAX_PASSES; pass++) {
    hasTraded = false;
    for (let i = 0; i < rows.length; i++) {
      for (let j = i + 1; j < Math.min(rows.length, i + TRADE_REACH); j++) hasTraded = trade(i, j) || hasTraded;
    }
  }
}
