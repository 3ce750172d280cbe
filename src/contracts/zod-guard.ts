import { promiseHooks } from 'node:v8';
import type { StandardSchemaV1 } from '@standard-schema/spec';
import { ignore } from '../core/time.js';

type Validate = StandardSchemaV1.Props['validate'];

/**
 * The schema's `validate`, made safe. Zod first tries a schema synchronously, and drops the promise
 * that an asynchronous check gives it. If that one rejects, Node ends the process.
 */
export function guardedValidate(schema: StandardSchemaV1): Validate {
  const standard = schema['~standard'];
  let needsGuard: boolean | undefined;
  return (value) => {
    // Not sooner, since a recursive schema can refer to one that is defined after the contract.
    needsGuard ??= standard.vendor === 'zod' && (!('_zod' in schema) || runsUserCode(schema));
    if (!needsGuard) return standard.validate(value);
    const made: Promise<unknown>[] = [];
    const stopWatching = promiseHooks.onInit((promise) => made.push(promise));
    try {
      return standard.validate(value);
    } finally {
      stopWatching();
      for (const promise of made) promise.catch(ignore);
    }
  };
}

/** Whether a Zod 4 schema may hold a refinement or a transform. The others skip the guard's cost. */
function runsUserCode(node: unknown, seen = new Set<unknown>()): boolean {
  if (typeof node !== 'object' || node === null || seen.has(node)) return false;
  seen.add(node);
  const definition = (node as { _zod?: { def: Record<string, unknown> } })._zod?.def;
  if (!definition) return Object.values(node).some((part) => runsUserCode(part, seen));
  if (definition.check === 'custom' || definition.type === 'lazy' || definition.transform) {
    return true;
  }
  // Reading a default calls the function that makes it.
  const parts = Object.keys(definition).filter((key) => key !== 'defaultValue');
  return parts.some((key) => runsUserCode(definition[key], seen));
}
