/** Settings that people write in YAML. Every complaint names the file and the line. */
import type * as Yaml from 'yaml';
import { SetupError } from './errors.ts';
import { decodeText } from './text-file.ts';

/** Aliases of lists of aliases multiply. */
const MOST_VALUES = 1_000_000;

interface Source {
  readonly yaml: typeof Yaml;
  readonly document: Yaml.Document;
  placeOf(offset: number): string;
  values: number;
}

/** Every scalar is taken as the text that was written, so YAML's guesses about `no`, `010` and `1:20` play no part. */
export async function parseYaml(path: string, bytes: Uint8Array): Promise<YamlValue> {
  // Most processes read no such file, and start sooner without the library.
  const yaml = await import('yaml');
  const lineCounter = new yaml.LineCounter();
  const document = yaml.parseDocument(textOf(path, bytes), { schema: 'failsafe', lineCounter, prettyErrors: false });
  const placeOf = (offset: number): string => `${path}:${lineCounter.linePos(offset).line}`;
  const [fault] = [...document.errors, ...document.warnings];
  if (fault) {
    const cause = fault.code === 'MULTIPLE_DOCS' ? "a second document starts here; remove the '---'" : fault.message;
    throw new SetupError(`${placeOf(fault.pos[0])}: ${cause}`);
  }
  return new YamlValue({ yaml, document, placeOf, values: 0 }, document.contents, 'the file', 0);
}

function textOf(path: string, bytes: Uint8Array): string {
  try {
    return decodeText(bytes).replace(/[^\S\n]+$/gm, '');
  } catch {
    const lines = Buffer.from(bytes).toString().split('\n');
    const line = 1 + lines.findIndex((each) => each.includes('\ufffd') || each.includes('\0'));
    throw new SetupError(`${path}:${line || 1}: this is not UTF-8 or UTF-16 text; save the file as UTF-8`);
  }
}

/** One value of a file, which says what it is expected to be. */
export class YamlValue {
  private readonly node: unknown;
  private readonly offset: number;

  constructor(
    private readonly source: Source,
    node: unknown,
    private readonly name: string,
    offsetOfParent: number,
  ) {
    const { yaml, document } = source;
    this.offset = (yaml.isNode(node) ? node.range?.[0] : undefined) ?? offsetOfParent;
    this.node = yaml.isAlias(node) ? (node.resolve(document) ?? this.fail(`nothing is named &${node.source}`)) : node;
    if (++source.values > MOST_VALUES) this.fail('the file has too many values');
  }

  fail(cause: string): never {
    throw new SetupError(`${this.source.placeOf(this.offset)}: ${cause}`);
  }

  /** A mapping whose keys are the user's to choose. */
  entries(): [key: YamlValue, value: YamlValue][] {
    const { node, source } = this;
    if (!source.yaml.isMap(node)) return this.expected("lines like 'key: value'");
    const seen = new Set<string>();
    return node.items.map((pair) => {
      const key = new YamlValue(source, pair.key, 'a key', this.offset);
      const name = key.text();
      if (seen.has(name)) key.fail(`'${name}' is given twice`);
      seen.add(name);
      return [key, new YamlValue(source, pair.value, `'${name}'`, key.offset)];
    });
  }

  /** A mapping that has all the `required` keys, and no others but the `optional` ones. */
  fields<const Required extends string, const Optional extends string = never>(
    required: readonly Required[],
    optional: readonly Optional[] = [],
  ): Record<Required, YamlValue> & Partial<Record<Optional, YamlValue>> {
    const known: readonly string[] = [...required, ...optional];
    const fields: Record<string, YamlValue> = {};
    for (const [key, value] of this.entries()) {
      const name = key.text();
      if (!known.includes(name)) key.fail(`unknown key ${quoted(name)}; the keys here are ${known.join(', ')}`);
      fields[name] = value;
    }
    for (const name of required) if (!fields[name]) this.fail(`${this.name} lacks '${name}'`);
    return fields as Record<Required, YamlValue> & Partial<Record<Optional, YamlValue>>;
  }

  /** A value by itself counts as a list of one. */
  list(): YamlValue[] {
    const { node, source } = this;
    if (!source.yaml.isSeq(node)) return [this];
    return node.items.map((item) => new YamlValue(source, item, `an entry of ${this.name}`, this.offset));
  }

  text(): string {
    return this.scalar || this.expected('a single value');
  }

  choice<const Choice extends string>(choices: readonly Choice[]): Choice {
    const text = this.scalar.toLowerCase();
    return choices.find((choice) => choice === text) ?? this.expected(`one of ${choices.join(', ')}`);
  }

  boolean(): boolean {
    const text = this.scalar.toLowerCase();
    if (['true', 'yes', 'on'].includes(text)) return true;
    return ['false', 'no', 'off'].includes(text) ? false : this.expected('true or false');
  }

  /** A leading zero is refused, since some tools take it for octal. */
  integer(min: number, max: number): number {
    const value = /^(0|[1-9]\d*)$/.test(this.scalar) ? Number(this.scalar) : Number.NaN;
    return value >= min && value <= max ? value : this.expected(`a whole number from ${min} to ${max}`);
  }

  expected(what: string): never {
    const { node, source, scalar } = this;
    const found = source.yaml.isCollection(node) ? (source.yaml.isSeq(node) ? 'a list' : 'a mapping') : 'empty';
    return this.fail(`${this.name} is ${scalar ? quoted(scalar) : found}; give ${what}`);
  }

  private get scalar(): string {
    return this.source.yaml.isScalar(this.node) ? String(this.node.value ?? '') : '';
  }
}

/** What is invisible is spelt out, and a wrong file's content is not repeated at length. */
function quoted(text: string): string {
  const spelt = text.replace(/[^ \P{Z}]|\p{C}/gu, (each) => `<U+${each.codePointAt(0)?.toString(16).toUpperCase()}>`);
  return `'${spelt.length > 60 ? `${spelt.slice(0, 24)}…` : spelt}'`;
}
