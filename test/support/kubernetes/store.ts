import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import { type Kind, NAMESPACE, type Named } from './objects.ts';

export interface Change {
  readonly type: 'ADDED' | 'MODIFIED' | 'DELETED';
  readonly object: Named;
}

/** The objects of one namespace. A change's place in `history`, counted from 1, is its resource version. */
export class Store extends EventEmitter<{ change: [Change] }> {
  readonly history: Change[] = [];
  private readonly objects = new Map<string, Named>();

  get<K extends Kind>(kind: K, name: string): Named<K> | undefined {
    return this.objects.get(`${kind}/${name}`) as Named<K> | undefined;
  }

  list<K extends Kind>(kind: K): Named<K>[] {
    return [...this.objects.values()].filter((object) => object.kind === kind) as Named<K>[];
  }

  put(given: Named): Named {
    const key = `${given.kind}/${given.metadata.name}`;
    const earlier = this.objects.get(key);
    const place = given.kind === 'StorageClass' ? {} : { namespace: NAMESPACE };
    const metadata = { ...given.metadata, ...place, uid: earlier?.metadata.uid ?? randomUUID() };
    return this.record(earlier ? 'MODIFIED' : 'ADDED', { ...given, metadata });
  }

  delete(kind: Kind, name: string): Named | undefined {
    const object = this.get(kind, name);
    return object && this.record('DELETED', object as Named);
  }

  private record(type: Change['type'], before: Named): Named {
    const object = { ...before, metadata: { ...before.metadata, resourceVersion: `${this.history.length + 1}` } };
    const key = `${object.kind}/${object.metadata.name}`;
    if (type === 'DELETED') this.objects.delete(key);
    else this.objects.set(key, object);
    this.history.push({ type, object });
    this.emit('change', { type, object });
    return object;
  }
}
