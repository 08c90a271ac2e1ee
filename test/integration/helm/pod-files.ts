/** Where each file below /etc/weft comes from, by its path. */
export function filesOf({ volumes = [] }) {
  const sources = volumes.flatMap(({ projected }) => projected?.sources ?? []);
  return new Map(
    sources.flatMap(({ secret, configMap }) => {
      const { name, items } = secret ?? configMap;
      return items.map(({ key, path }) => [`/etc/weft/${path}`, { kind: secret ? 'Secret' : 'ConfigMap', name, key }]);
    }),
  );
}

/** The container's variables. One that names a file has `NAME/ENTRY` of its Secret or ConfigMap in place of the path. */
export function settingsOf(spec) {
  const files = filesOf(spec);
  const shown = (value) => (files.has(value) ? `${files.get(value).name}/${files.get(value).key}` : value);
  return Object.fromEntries(spec.containers[0].env.map(({ name, value }) => [name, shown(value)]));
}
