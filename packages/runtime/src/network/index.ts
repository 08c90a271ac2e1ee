export * from './admissions.ts';
export * from './lobby.ts';
export * from './login.ts';
export * from './secret-file.ts';
export * from './tls-end.ts';
export * from './tls-material.ts';
