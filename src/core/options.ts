import { ConfigError } from './errors.js';

/** What one option may be. Problems never quote a value, which could be a secret. */
export interface Rule {
  /** Completes "… must be". */
  readonly expected: string;
  readonly accepts: (value: unknown) => boolean;
  readonly required?: boolean;
  /** The rules of its own options, when the value is an object. */
  readonly fields?: Readonly<Record<string, Rule>>;
  /** Reads the option from a URL's query. */
  readonly parse?: (text: string) => unknown;
}

/** A rule for every option of `T`. */
export type Rules<T> = { readonly [Name in keyof T]-?: Rule };

function numeric(expected: string, accepts: (value: number) => boolean): Rule {
  return {
    expected,
    accepts: (value) => typeof value === 'number' && accepts(value),
    parse: (text) => (text.trim() === '' ? Number.NaN : Number(text)),
  };
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** The rules that options share. */
export const is = {
  anything: { expected: 'anything', accepts: () => true } as Rule,
  count: numeric('a whole number of 1 or more', (value) => Number.isInteger(value) && value >= 1),
  duration: numeric('0 or more milliseconds', (value) => Number.isFinite(value) && value >= 0),
  timeout: numeric('more than 0 milliseconds', (value) => Number.isFinite(value) && value > 0),
  lifetime: numeric('0 or more milliseconds, or Infinity', (value) => value >= 0),
  text: { expected: 'a string', accepts: (value) => typeof value === 'string' } as Rule,
  name: {
    expected: 'a name of 1 to 255 characters with no control characters',
    accepts: (value) => typeof value === 'string' && /^[^\p{Cc}\p{Cs}]{1,255}$/u.test(value),
  } as Rule,
  flag: {
    expected: 'true or false',
    accepts: (value) => typeof value === 'boolean',
    parse: (text) => (text === 'true' ? true : text === 'false' ? false : text),
  } as Rule,
  function: { expected: 'a function', accepts: (value) => typeof value === 'function' } as Rule,
  object: { expected: 'an object', accepts: isObject } as Rule,
  required: (rule: Rule): Rule => ({ ...rule, required: true }),
  options: (fields: Readonly<Record<string, Rule>>): Rule => ({ ...is.object, fields }),
  oneOf: (...values: unknown[]): Rule => ({
    expected: values.map((value) => JSON.stringify(value)).join(' or '),
    accepts: (value) => values.includes(value),
  }),
  listOf: (rule: Rule): Rule => ({
    expected: `an array whose items are each ${rule.expected}`,
    accepts: (value) => Array.isArray(value) && value.every(rule.accepts),
  }),
  either: (...rules: Rule[]): Rule => ({
    expected: rules.map((rule) => rule.expected).join(', or '),
    accepts: (value) => rules.some((rule) => rule.accepts(value)),
    fields: rules.find((rule) => rule.fields)?.fields,
  }),
  withMethods: (expected: string, ...methods: string[]): Rule => ({
    expected,
    accepts: (value) =>
      isObject(value) && methods.every((name) => typeof value[name] === 'function'),
  }),
};

/** Every way in which `options` breaks `rules`. An unknown option is one: none is ever ignored. */
export function problemsIn(
  options: unknown,
  rules: Readonly<Record<string, Rule>>,
  path = '',
): string[] {
  if (!isObject(options)) return ['the options must be an object'];
  const problems: string[] = [];
  for (const name in options) {
    if (!Object.hasOwn(rules, name) && options[name] !== undefined) {
      const known = Object.keys(rules).join(', ') || 'none';
      problems.push(`${JSON.stringify(path + name)} is not an option (the options are: ${known})`);
    }
  }
  for (const name in rules) {
    const rule = rules[name] as Rule;
    const value = options[name];
    if (value === undefined && !rule.required) continue;
    if (!rule.accepts(value)) problems.push(`${path}${name} must be ${rule.expected}`);
    else if (rule.fields && isObject(value)) {
      problems.push(...problemsIn(value, rule.fields, `${path}${name}.`));
    }
  }
  return problems;
}

/** Throws one `ConfigError` for all the problems, if there are any. */
export function refuse(subject: string, problems: readonly string[]): void {
  if (problems.length > 0) throw new ConfigError(subject, problems);
}

/** Throws one `ConfigError` for everything wrong with the options given to `owner`. */
export function checkOptions<T>(owner: string, options: T, rules: Rules<T>): void {
  refuse(`Invalid options for ${owner}`, problemsIn(options, rules as Record<string, Rule>));
}

/** Lays options over defaults. Later ones win, and `undefined` is as good as absent. */
export function overlay<Defaults extends object, Given extends object>(
  defaults: Defaults,
  fromUrl: object | undefined,
  given: Given,
): Defaults & Given {
  const set = [fromUrl ?? {}, given]
    .flatMap(Object.entries)
    .filter(([, value]) => value !== undefined);
  return { ...defaults, ...(Object.fromEntries(set) as Given) };
}
