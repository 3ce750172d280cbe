import { hash } from 'node:crypto';

// The names of broker objects are a stored format: these recipes never change.

/** What one kind of broker object may be called. Letters, digits, `_` and `-` must be allowed. */
export interface NameRules {
  /** Matches a character that is not allowed. A dot that it matches is written `__`. */
  readonly forbidden: RegExp;
  /** In bytes. */
  readonly maxLength: number;
}

const HASH_LENGTH = 12;
const HASHED = /--[\da-f]{12}$/;

/**
 * The name for a topic, or a topic and a group joined by `_` as in Watermill. When that would be
 * ambiguous, too long or not allowed, it ends in a hash instead: so names with as many parts never collide.
 */
export function brokerName(parts: readonly string[], rules: NameRules): string {
  const name = joined(parts, rules);
  const pieces = (allowsDots(rules) ? name : name.replaceAll('__', '.')).split('_');
  const readBack = [...pieces.splice(0, parts.length - 1), pieces.join('_')];
  const isPlain =
    parts.every((part, at) => part === readBack[at]) &&
    name.search(rules.forbidden) === -1 &&
    Buffer.byteLength(name) <= rules.maxLength &&
    !HASHED.test(name);
  return isPlain ? name : hashedName(parts, rules);
}

/** A readable start, `--`, and the first 12 hex digits of the SHA-256 of the parts as a JSON array. */
export function hashedName(parts: readonly string[], rules: NameRules): string {
  const start = joined(parts, rules)
    .replace(/[^\w.-]/gu, '_')
    .slice(0, rules.maxLength - HASH_LENGTH - 2);
  return `${start}--${hash('sha256', JSON.stringify(parts)).slice(0, HASH_LENGTH)}`;
}

function joined(parts: readonly string[], rules: NameRules): string {
  const name = parts.join('_');
  return allowsDots(rules) ? name : name.replaceAll('.', '__');
}

function allowsDots({ forbidden }: NameRules): boolean {
  return '.'.search(forbidden) === -1;
}
