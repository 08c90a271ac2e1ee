/** As much of the Kubernetes API as the real Helm needs to install, upgrade, roll back, test and uninstall. */
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { Scope, temporaryFolder } from '../scope.ts';
import { type Kind, NAMESPACE, type Named, RESOURCES, selects } from './objects.ts';
import { readObject } from './request-body.ts';
import type { Change, Store } from './store.ts';

type Reply = [status: number, body: object | string];

const KINDS = Object.keys(RESOURCES) as Kind[];
const OBJECT_PATH = /^\/(?:api\/v1|apis\/[^/]+\/v1)(?:\/namespaces\/[^/]+)?\/([^/]+)(?:\/([^/]+))?(\/log)?$/;

/** Serves `store` on loopback until the current scope ends, and resolves to a kubeconfig file for it. */
export async function serveApi(store: Store, logOf: (pod: string) => string = () => ''): Promise<string> {
  const documents = discovery();
  const server = createServer(async (request, response) => {
    const url = new URL(request.url ?? '', 'http://api');
    const [, plural, name = '', log] = OBJECT_PATH.exec(url.pathname) ?? [];
    const kind = KINDS.find((each) => RESOURCES[each].plural === plural);
    const document = documents.get(url.pathname);
    const send = ([status, body]: Reply): void => {
      response.writeHead(status, { 'content-type': 'application/json' });
      response.end(typeof body === 'string' ? body : JSON.stringify(body));
    };
    if (!kind) send(document ? [200, document] : failure(404, 'NotFound'));
    else if (log) send([200, logOf(name)]);
    else if (request.method !== 'GET' || name) send(await actOn(store, kind, name, request));
    else if (!url.searchParams.has('watch')) send(list(store, kind, url.searchParams));
    // The client then lists first, as it does with older servers.
    else if (url.searchParams.has('sendInitialEvents')) send(failure(422, 'Invalid'));
    else watch(store, kind, url.searchParams, response);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  Scope.current.defer(() => server.close().closeAllConnections());

  const kubeconfig = join(await temporaryFolder(), 'kubeconfig');
  const config = {
    clusters: [{ name: 'test', cluster: { server: `http://127.0.0.1:${(server.address() as AddressInfo).port}` } }],
    contexts: [{ name: 'test', context: { cluster: 'test', namespace: NAMESPACE } }],
    'current-context': 'test',
  };
  await writeFile(kubeconfig, JSON.stringify(config), { mode: 0o600 });
  return kubeconfig;
}

function failure(code: number, reason: string, message = reason): Reply {
  return [code, { apiVersion: 'v1', kind: 'Status', status: 'Failure', code, reason, message }];
}

async function actOn(store: Store, kind: Kind, name: string, request: IncomingMessage): Promise<Reply> {
  if (request.method === 'GET' || request.method === 'DELETE') {
    const object = request.method === 'GET' ? store.get(kind, name) : store.delete(kind, name);
    return object ? [200, object] : failure(404, 'NotFound', `${RESOURCES[kind].plural} "${name}" not found`);
  }
  // With Helm as the only writer, a server-side apply is a replacement.
  if (request.method === 'PATCH' && !request.headers['content-type']?.includes('apply-patch'))
    return failure(415, 'UnsupportedMediaType');
  const object = { apiVersion: RESOURCES[kind].apiVersion, kind, ...(await readObject(request)) } as Named;
  if (request.method === 'POST' && store.get(kind, object.metadata.name)) return failure(409, 'AlreadyExists');
  return [200, store.put(object)];
}

function filterOf(kind: Kind, query: URLSearchParams): (object: Named) => boolean {
  const pairs = (name: string): Record<string, string> =>
    Object.fromEntries(
      query
        .get(name)
        ?.split(',')
        .map((pair) => pair.split('=')) ?? [],
    );
  const name = pairs('fieldSelector')['metadata.name'];
  return (object) =>
    object.kind === kind &&
    (name === undefined || name === object.metadata.name) &&
    selects({ matchLabels: pairs('labelSelector') }, object.metadata);
}

function list(store: Store, kind: Kind, query: URLSearchParams): Reply {
  const metadata = { resourceVersion: `${store.history.length}` };
  const items = store.list(kind).filter(filterOf(kind, query));
  return [200, { apiVersion: RESOURCES[kind].apiVersion, kind: `${kind}List`, metadata, items }];
}

function watch(store: Store, kind: Kind, query: URLSearchParams, response: ServerResponse): void {
  const isWanted = filterOf(kind, query);
  const send = (change: Change): unknown => isWanted(change.object) && response.write(`${JSON.stringify(change)}\n`);
  response.writeHead(200, { 'content-type': 'application/json' }).flushHeaders();
  store.history.slice(Number(query.get('resourceVersion'))).forEach(send);
  store.on('change', send);
  response.on('close', () => store.off('change', send));
}

/** The documents from which a client learns what the server has, by path. */
function discovery(): Map<string, object> {
  const apiVersions = [...new Set(KINDS.map((kind) => RESOURCES[kind].apiVersion))];
  const pathOf = (apiVersion: string): string => (apiVersion === 'v1' ? 'api/v1' : `apis/${apiVersion}`);
  const groupOf = (apiVersion: string): string => apiVersion.replace(/\/?v1$/, '');
  const groups = apiVersions.filter(groupOf).map((groupVersion) => {
    const preferredVersion = { groupVersion, version: 'v1' };
    return { name: groupOf(groupVersion), versions: [preferredVersion], preferredVersion };
  });
  const index = apiVersions.map(pathOf).map((path) => [path, { serverRelativeURL: `/openapi/v3/${path}` }]);
  const documents = new Map<string, object>([
    ['/version', { major: '1', minor: '33', gitVersion: 'v1.33.0' }],
    ['/api', { kind: 'APIVersions', versions: ['v1'] }],
    ['/apis', { kind: 'APIGroupList', groups }],
    ['/openapi/v3', { paths: Object.fromEntries(index) }],
  ]);
  for (const groupVersion of apiVersions) {
    const kinds = KINDS.filter((kind) => RESOURCES[kind].apiVersion === groupVersion);
    const verbs = ['create', 'delete', 'get', 'list', 'patch', 'update', 'watch'];
    const resources = kinds.map((kind) => ({
      kind,
      name: RESOURCES[kind].plural,
      namespaced: kind !== 'StorageClass',
      verbs,
    }));
    // This says that the server checks fields, so that the client asks for no schemas.
    const patchOf = (kind: Kind): object => ({
      'x-kubernetes-group-version-kind': { group: groupOf(groupVersion), version: 'v1', kind },
      parameters: [{ name: 'fieldValidation', in: 'query' }],
    });
    const paths = Object.fromEntries(kinds.map((kind) => [`/${kind}`, { patch: patchOf(kind) }]));
    documents.set(`/${pathOf(groupVersion)}`, { kind: 'APIResourceList', groupVersion, resources });
    documents.set(`/openapi/v3/${pathOf(groupVersion)}`, { openapi: '3.0.0', paths });
  }
  return documents;
}
