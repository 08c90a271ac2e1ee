import { join } from 'node:path';
import { expect, test } from 'vitest';
import { bundleForSoak } from '../../soak/bundle.ts';
import { Findings } from '../../soak/findings.ts';
import { MUTATIONS } from '../../soak/mutations.ts';
import { postMortem } from '../../soak/post-mortem.ts';
import { Soak } from '../../soak/soak.ts';
import { REPOSITORY } from '../../support/cluster.ts';

const SEED = 1;
const FAULTS = 12;

test(`${FAULTS} faults from seed ${SEED} lose nothing`, async () => {
  const findings = new Findings(() => {});
  const soak = new Soak({ seed: SEED, faults: FAULTS }, findings);
  await soak.run().catch((error) => {
    console.error(postMortem(soak, join(REPOSITORY, `test/soak/dist/seed-${SEED}`)));
    throw error;
  });
  console.log(String(findings));
  expect(findings.faults.total).toBe(FAULTS);
  expect(Object.keys(findings.checked.counts)).toEqual(
    expect.arrayContaining(['writes at a data server', 'reads at a data server', 'listings', 'locks granted']),
  );
  expect(Object.keys(findings.checked.counts)).toEqual(expect.arrayContaining(['reads by NFSv3', 'reads by NFSv4.0']));
});

test.each(Object.entries(MUTATIONS))(
  'the mutation that takes out the %s still finds its target',
  async (_, mutation) => {
    await expect(bundleForSoak(mutation)).resolves.toMatch(/weft\.cjs$/);
  },
);

test('a mutation whose target has gone fails the build', async () => {
  const { fsync } = MUTATIONS;
  await expect(bundleForSoak({ ...fsync, find: 'no such call' })).rejects.toThrow('0 times');
  await expect(bundleForSoak({ ...fsync, file: 'gone.ts' })).rejects.toThrow('not part of the bundle');
});
