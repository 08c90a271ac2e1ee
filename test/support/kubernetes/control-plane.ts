import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readFile, writeFile } from 'node:fs/promises';
import { request } from 'node:https';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { bridgeAddress, loopbackAddress } from '../addresses.ts';
import { startEtcd } from '../etcd.ts';
import { TestProcess } from '../process.ts';
import { Scope, temporaryFolder } from '../scope.ts';
import { programIn } from './programs.ts';

const PORT = 6443;
const START_TIMEOUT_MS = 120_000;
/** Those that need no node. */
const CONTROLLERS =
  'deployment,disruption,garbagecollector,persistentvolume-binder,pvc-protection,replicaset,serviceaccount,statefulset';

/** Kubernetes' own API server, controllers and scheduler. There is no kubelet, so pods are placed and never run. */
export class ControlPlane {
  private readonly token = randomUUID();

  private constructor(
    private readonly host: string,
    private readonly folder: string,
  ) {}

  static async start(): Promise<ControlPlane> {
    const plane = new ControlPlane(await bridgeAddress(), await temporaryFolder());
    await plane.startApiServer();
    const common = { kubeconfig: plane.kubeconfig, 'leader-elect': false, 'secure-port': 0 };
    await serve('kube-controller-manager', { ...common, controllers: CONTROLLERS, 'pvclaimbinder-sync-period': '1s' });
    await serve('kube-scheduler', common);
    return plane;
  }

  get kubeconfig(): string {
    return join(this.folder, 'kubeconfig');
  }

  /** Resolves to the reply's JSON. A refusal rejects with the server's message. */
  async call(method: 'GET' | 'POST', path: string, body?: object): Promise<unknown> {
    const headers = { authorization: `Bearer ${this.token}`, 'content-type': 'application/json' };
    const sent = request({ host: this.host, port: PORT, method, path, headers, ca: await readFile(this.certificate) });
    const [response] = await once(sent.end(JSON.stringify(body)), 'response');
    const reply = await text(response);
    if (response.statusCode >= 300) throw new Error(`${method} ${path}: ${reply}`);
    return JSON.parse(reply);
  }

  private get certificate(): string {
    return join(this.folder, 'apiserver.crt');
  }

  private async startApiServer(): Promise<void> {
    const { host, folder, token } = this;
    const etcd = await startEtcd({ host: await loopbackAddress() });
    Scope.current.defer(() => etcd.stop());
    const [keyFile, tokenFile] = [join(folder, 'accounts.key'), join(folder, 'tokens.csv')];
    const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    await writeFile(keyFile, privateKey.export({ type: 'sec1', format: 'pem' }));
    await writeFile(tokenFile, `${token},admin,admin,system:masters\n`);
    const cluster = { server: `https://${host}:${PORT}`, 'certificate-authority': this.certificate };
    const kubeconfig = {
      clusters: [{ name: 'test', cluster }],
      users: [{ name: 'test', user: { token } }],
      contexts: [{ name: 'test', context: { cluster: 'test', user: 'test' } }],
      'current-context': 'test',
    };
    await writeFile(this.kubeconfig, JSON.stringify(kubeconfig), { mode: 0o600 });

    const server = await serve('kube-apiserver', {
      'bind-address': host,
      'advertise-address': host,
      'secure-port': PORT,
      'cert-dir': folder,
      'etcd-servers': etcd.url,
      'token-auth-file': tokenFile,
      'service-account-issuer': cluster.server,
      'service-account-key-file': keyFile,
      'service-account-signing-key-file': keyFile,
      'service-cluster-ip-range': '10.96.0.0/16,fd00:96::/112',
      // Nothing would take the taint off a new node.
      'disable-admission-plugins': 'TaintNodesByCondition',
      // It needs a later etcd than Debian's.
      'watch-cache': false,
    });
    await server.until(() => this.call('GET', '/api/v1/namespaces/default/services/kubernetes'), START_TIMEOUT_MS);
  }
}

async function serve(name: string, flags: Record<string, string | number | boolean>): Promise<TestProcess> {
  const words = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
  return TestProcess.serve(name, [await programIn('kubernetes', name), ...words]);
}
