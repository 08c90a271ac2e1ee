/** The system's GSS-API library (RFC 2744), which does all the cryptography. It is loaded at first use. */
import { errorMessage, SetupError } from '@weft/runtime';
import koffi from 'koffi';

const LIBRARY = 'libgssapi_krb5.so.2';

/** Something that the library owns. */
export type Pointer = bigint | null;

/** Memory that the library has allocated for a result. */
export interface Output {
  readonly length: number;
  readonly value: Pointer;
}

export const COMPLETE = 0;
export const CONTINUE_NEEDED = 1;
/** The bits below these only add information. */
const ERROR_BITS = 0xffff_0000;
/** No credentials, and a plain failure. Only the mechanism's own status says more. */
const VAGUE_ERRORS = [7 << 16, 13 << 16];
/** A description may quote a name that a client has made up. */
const MAX_DESCRIPTION_BYTES = 400;

const oidOf = (hex: string) => ({ length: hex.length / 2, elements: Buffer.from(hex, 'hex') });
/** 1.2.840.113554.1.2.2, and two kinds of name (RFC 1964 §2.1). */
export const KERBEROS_5 = oidOf('2a864886f712010202');
const NAME_TYPES = { principal: oidOf('2a864886f71201020201'), service: oidOf('2a864886f71201020104') };

const USAGES = { initiate: 1, accept: 2 };
const STATUS_TYPES = { major: 1, minor: 2 };

function load() {
  try {
    // Node exports an OpenSSL of its own, which a library that was built for the system's must not get.
    return koffi.load(LIBRARY, { deep: true });
  } catch (error) {
    const advice = 'install MIT Kerberos: libgssapi-krb5-2 on Debian, or krb5-libs on Red Hat';
    throw new SetupError(`Kerberos needs ${LIBRARY} (${errorMessage(error)}); ${advice}`);
  }
}

function bind() {
  const library = load();
  koffi.struct('gss_buffer', { length: 'size_t', value: 'void *' });
  koffi.struct('gss_oid', { length: 'uint32_t', elements: 'void *' });
  koffi.struct('gss_oid_set', { count: 'size_t', elements: 'gss_oid *' });
  koffi.struct('gss_setting', { key: 'const char *', value: 'const char *' });
  koffi.struct('gss_settings', { count: 'uint32_t', elements: 'gss_setting *' });
  const routine = (name: string, parameters: string) => library.func(`uint32_t ${name}(void *minor, ${parameters})`);
  return {
    copy: koffi.load('libc.so.6').func('void memcpy(void *to, const void *from, size_t length)'),
    releaseBuffer: routine('gss_release_buffer', 'gss_buffer *buffer'),
    displayStatus: routine(
      'gss_display_status',
      'uint32_t status, int type, void *mechanism, _Inout_ uint32_t *position, _Out_ gss_buffer *text',
    ),
    importName: routine('gss_import_name', 'gss_buffer *text, gss_oid *type, _Out_ void **name'),
    displayName: routine('gss_display_name', 'void *name, _Out_ gss_buffer *text, void *type'),
    releaseName: routine('gss_release_name', '_Inout_ void **name'),
    acquireKeys: routine(
      'gss_acquire_cred_from',
      `void *name, uint32_t seconds, gss_oid_set *mechanisms, int usage, gss_settings *store, _Out_ void **keys,
       void *actual, void *granted`,
    ),
    initiate: routine(
      'gss_init_sec_context',
      `void *keys, _Inout_ void **context, void *target, gss_oid *mechanism, uint32_t flags, uint32_t seconds,
       void *bindings, gss_buffer *input, void *actual, _Out_ gss_buffer *output, void *given, void *granted`,
    ),
    accept: routine(
      'gss_accept_sec_context',
      `_Inout_ void **context, void *keys, gss_buffer *input, void *bindings, void *source, void *mechanism,
       _Out_ gss_buffer *output, void *flags, void *granted, void *delegated`,
    ),
    inquire: routine(
      'gss_inquire_context',
      `void *context, _Out_ void **source, _Out_ void **target, _Out_ uint32_t *seconds, void *mechanism, void *flags,
       void *local, void *open`,
    ),
    deleteContext: routine('gss_delete_sec_context', '_Inout_ void **context, void *output'),
    sign: routine('gss_get_mic', 'void *context, uint32_t quality, gss_buffer *message, _Out_ gss_buffer *output'),
    verify: routine('gss_verify_mic', 'void *context, gss_buffer *message, gss_buffer *checksum, void *quality'),
    wrap: routine(
      'gss_wrap',
      'void *context, int encrypt, uint32_t quality, gss_buffer *input, _Out_ int *encrypted, _Out_ gss_buffer *output',
    ),
    unwrap: routine(
      'gss_unwrap',
      'void *context, gss_buffer *input, _Out_ gss_buffer *output, _Out_ int *encrypted, void *quality',
    ),
  };
}

let bound: ReturnType<typeof bind> | undefined;

export function gss(): ReturnType<typeof bind> {
  bound ??= bind();
  return bound;
}

/** Where each routine leaves the mechanism's own status. */
export const minorStatus = new Uint32Array(1);

export class GssError extends Error {
  constructor(
    readonly major: number,
    readonly minor: number,
  ) {
    const detail = minor !== 0 && VAGUE_ERRORS.includes(major) ? describe(minor, 'minor') : undefined;
    // The library renumbers a mechanism's statuses, even the 0 that says nothing.
    super(detail === undefined || detail === 'Success' ? describe(major, 'major') : detail);
  }
}

function describe(status: number, type: keyof typeof STATUS_TYPES): string {
  const text = newOutput();
  gss().displayStatus(minorStatus, status, STATUS_TYPES[type], null, [0], text);
  return take(text).toString('utf8', 0, MAX_DESCRIPTION_BYTES) || `GSS-API status ${status}`;
}

export function isError(major: number): boolean {
  return (major & ERROR_BITS) !== 0;
}

/** Takes the result of the routine that was called last. */
export function check(major: number): number {
  if (isError(major)) throw new GssError(major, minorStatus[0] as number);
  return major;
}

export function input(bytes: Buffer): { length: number; value: Buffer } {
  return { length: bytes.length, value: bytes };
}

export function newOutput(): Output {
  return { length: 0, value: null };
}

/** Moves a result out of the library's memory, to the start of `into`. */
export function take(output: Output, into: Buffer = Buffer.allocUnsafe(output.length)): Buffer {
  const { length } = output;
  if (length > 0 && length <= into.length) gss().copy(into, output.value, length);
  gss().releaseBuffer(minorStatus, output);
  if (length > into.length) throw new RangeError(`${length} bytes from GSS-API do not fit in ${into.length}`);
  return into.subarray(0, length);
}

export interface Name {
  readonly type: keyof typeof NAME_TYPES;
  readonly text: string;
}

export function withName<T>({ type, text }: Name, use: (name: Pointer) => T): T {
  const name: [Pointer] = [null];
  check(gss().importName(minorStatus, input(Buffer.from(text)), NAME_TYPES[type], name));
  try {
    return use(name[0]);
  } finally {
    gss().releaseName(minorStatus, name);
  }
}

/** The text of a name, which is then released. */
export function takeName(name: [Pointer]): string {
  const text = newOutput();
  try {
    check(gss().displayName(minorStatus, name[0], text, null));
    return take(text).toString();
  } finally {
    gss().releaseName(minorStatus, name);
  }
}

/** What GSS-API calls a credential, for Kerberos and no other mechanism. It lasts as long as the process. */
export function acquireKeys(name: Name, usage: keyof typeof USAGES, store: Readonly<Record<string, string>>): Pointer {
  const elements = Object.entries(store).map(([key, value]) => ({ key, value }));
  const settings = { count: elements.length, elements };
  const mechanisms = { count: 1, elements: KERBEROS_5 };
  const keys: [Pointer] = [null];
  withName(name, (pointer) =>
    check(gss().acquireKeys(minorStatus, pointer, 0, mechanisms, USAGES[usage], settings, keys, null, null)),
  );
  return keys[0];
}
