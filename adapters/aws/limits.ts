import { ValidationError } from '../../src/core/errors.js';

/** What one SNS or SQS message holds. Text is sent as a `String` attribute, and bytes as `Binary`. */
export interface AwsContent {
  readonly body: string;
  readonly attributes: Readonly<Record<string, string | Uint8Array>>;
}

export const MAX_ATTRIBUTES = 10;
export const MAX_BATCH_ENTRIES = 10;
/** Of one SQS message, and of one batch of them. */
export const MAX_SQS_BYTES = 2 ** 20;
export const MAX_DELAY_SECONDS = 900;

const FORBIDDEN_CHARACTER = /[^\t\n\r -\uD7FF\uE000-\uFFFD\u{10000}-\u{10FFFF}]/u;
const ATTRIBUTE_NAME = /^(?!aws\.|amazon\.)[\w-]+(\.[\w-]+)*$/i;
const DATA_TYPE_BYTES = 'String'.length;

/** Whether AWS takes the text as a body or as an attribute's value. */
export function isCarriable(text: string): boolean {
  return text !== '' && !FORBIDDEN_CHARACTER.test(text);
}

/** `__proto__` is a name to AWS, but would not get through its SDK. */
export function isAttributeName(name: string): boolean {
  return name.length <= 256 && ATTRIBUTE_NAME.test(name) && name !== '__proto__';
}

/** The size as AWS counts it. */
export function sizeOf({ body, attributes }: AwsContent): number {
  let bytes = Buffer.byteLength(body);
  for (const [name, value] of Object.entries(attributes)) {
    bytes += name.length + DATA_TYPE_BYTES + Buffer.byteLength(value);
  }
  return bytes;
}

/** Refuses what AWS would. SNS even confirms a message with too many attributes, and then drops it. */
export function checkContent(content: AwsContent): void {
  const problem = problemIn(content);
  if (problem) throw new ValidationError(`The marshaler must give ${problem}`);
}

function problemIn(content: AwsContent): string | undefined {
  const { body, attributes } = content ?? {};
  if (typeof body !== 'string' || typeof attributes !== 'object' || attributes === null) {
    return '{ body, attributes }, a string and an object';
  }
  if (!isCarriable(body)) return 'a body that is not empty and has only characters that XML allows';
  const entries = Object.entries(attributes);
  if (entries.length > MAX_ATTRIBUTES) {
    return `at most ${MAX_ATTRIBUTES} attributes, not ${entries.length}`;
  }
  for (const [name, value] of entries) {
    if (!isAttributeName(name)) {
      return `attribute names that AWS allows, not ${JSON.stringify(name.slice(0, 300))}`;
    }
    const isValid =
      typeof value === 'string'
        ? isCarriable(value)
        : value instanceof Uint8Array && value.length > 0;
    if (!isValid) {
      return `the attribute "${name}" a value that is not empty: bytes, or text that XML allows`;
    }
  }
}
