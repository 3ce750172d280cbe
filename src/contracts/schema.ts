import type { StandardSchemaV1 } from '@standard-schema/spec';
import { is, type Rule } from '../core/options.js';
import type { Codec, Schema } from './codec.js';
import { validatedJson } from './json.js';

/** What counts as a schema. */
export const schemaRule: Rule = {
  expected: 'a Standard Schema (Zod, Valibot, ArkType) or a codec, such as json() or proto(Type)',
  accepts: (value) => isStandard(value) || isCodec(value),
};

/** A Zod schema has `encode` and `decode` too, so the Standard Schema mark is looked at first. */
export function toCodec(schema: Schema): Codec<unknown> {
  return isStandard(schema) ? validatedJson(schema) : (schema as Codec<unknown>);
}

function isStandard(value: unknown): value is StandardSchemaV1 {
  return typeof (value as Partial<StandardSchemaV1>)?.['~standard']?.validate === 'function';
}

/** A protobuf type has `encode` and `decode` too, but they mean something else. */
function isCodec(value: unknown): boolean {
  return is.withMethods('', 'encode', 'decode').accepts(value) && !('verify' in (value as object));
}
