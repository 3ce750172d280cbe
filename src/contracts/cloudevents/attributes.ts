import { ValidationError } from '../../core/errors.js';

/** The value of an extension. Binary mode carries each as text. */
export type AttributeValue = string | number | boolean;

/** All of an event but its data. */
export type Attributes = Record<string, AttributeValue>;

const REQUIRED = ['id', 'source', 'type'];
const OPTIONAL = ['subject', 'time', 'datacontenttype', 'dataschema'];
const RFC_3339 = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$/i;

/** Keeps the attributes that are set, and refuses an event that is not CloudEvents 1.0. */
export function checkedAttributes(entries: Iterable<readonly [string, unknown]>): Attributes {
  const set = [...entries].filter(([, value]) => value !== undefined && value !== null);
  const attributes = Object.fromEntries(set) as Attributes;
  const refuse = (name: string, expected: string): never => {
    throw new ValidationError(`The CloudEvent's ${name.slice(0, 40)} must be ${expected}`);
  };
  if (attributes.specversion !== '1.0') refuse('specversion', '"1.0"');
  for (const name of REQUIRED) {
    if (typeof attributes[name] !== 'string' || attributes[name] === '')
      refuse(name, 'a non-empty string');
  }
  for (const [name, value] of set) {
    if (typeof value === 'string') continue;
    if (OPTIONAL.includes(name)) refuse(name, 'a string');
    if (typeof value !== 'boolean' && !Number.isFinite(value))
      refuse(name, 'a string, number or boolean');
  }
  const { time } = attributes;
  if (time !== undefined && !RFC_3339.test(time as string)) refuse('time', 'an RFC 3339 timestamp');
  return attributes;
}

/** Whether the media type is JSON. */
export function isJsonType(contentType: string): boolean {
  return /^[^;]*[/+]json\s*(;|$)/i.test(contentType);
}
