import { aroundAll, aroundEach } from 'vitest';
import { Scope } from './scope.ts';

aroundAll((runFile) => Scope.around(runFile));

aroundEach((runTest, { task }) =>
  Scope.around(async (scope) => {
    await runTest();
    if (task.result?.state === 'fail') console.error(scope.logTails());
  }),
);
