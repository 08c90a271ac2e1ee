export * from './callback-program.ts';
export * from './kerberos.ts';
export * from './layout.ts';
export * from './mount.ts';
export * from './open-file.ts';
export * from './session.ts';
export * from './steps.ts';
