/** The moments around each durable step, by the service that has them. */
export const FAILPOINTS = [
  'ds.write.before',
  'ds.write.after',
  'ds.flush.before',
  'ds.flush.after',
  'ds.forward.before',
  'ds.forward.after',
  'ds.intent.before',
  'ds.intent.after',
  'ds.intent.forget',
  'ds.shorten.before',
  'ds.shorten.unlinked',
  'ds.edit.before',
  'ds.edit.after',
  'ds.adopt.made',
  'ds.adopt.recorded',
  'ds.release.recorded',
  'ds.release.trashed',
  'ds.sync.chunk',
  'ds.sync.copied',
  'ds.sync.flushed',
  'mds.append.before',
  'mds.append.after',
  'mds.checkpoint.before',
  'mds.checkpoint.after',
  'mds.trim.before',
  'mds.trim.after',
  'mds.snapshot.drafted',
  'mds.snapshot.installed',
  'mds.cut.before',
  'mds.cut.after',
  'mds.clone.before',
  'mds.clone.after',
  'control.map.before',
  'control.map.after',
] as const;

export type Failpoint = (typeof FAILPOINTS)[number];

/** Marks a moment at which the soak crashes or freezes the process. Only the soak's own bundle gives this a body. */
export function failpoint(_name: Failpoint): void {}
