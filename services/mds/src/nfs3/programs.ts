import { STATUS_MONITOR } from '@weft/nfs3';
import { type Channel, type ProcedureHandlers, type Program, programOf } from '@weft/rpc';
import { type Front, guarded } from './front.ts';
import { HostCalls } from './host-calls.ts';
import { LockHosts } from './lock-hosts.ts';
import { LockManager } from './lock-program.ts';
import { LockWaiters } from './lock-waiters.ts';
import { mountProgram } from './mount-program.ts';
import { nfs3Program } from './nfs3-program.ts';

/** Starts NFSv3 for a term. Its `companions` are also served over UDP. */
export function nfs3Programs(front: Front): { nfs: Program<Channel>; companions: Program<Channel>[] } {
  const calls = new HostCalls(front.localAddress);
  const hosts = new LockHosts(front, calls);
  const waiters = new LockWaiters(front, hosts, calls);
  const monitor: ProcedureHandlers<typeof STATUS_MONITOR> = {
    STAT: () => ({ hasFailed: false, state: hosts.ownState }),
    NOTIFY({ host: name, state }, call) {
      // Only a privileged program may say that its host has restarted, where the rules ask that of clients.
      front.door.admit(call);
      const host = { address: call.connection.remote.host, name };
      waiters.dropAll(host);
      return hosts.restarted(host, state);
    },
  };
  hosts.announceRestart();
  const companions = [
    mountProgram(front),
    new LockManager(front, hosts, waiters, calls).program,
    programOf(STATUS_MONITOR, monitor, guarded(front, 'NSM_')),
  ];
  return { nfs: nfs3Program(front), companions };
}
