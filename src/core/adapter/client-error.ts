import { toError } from '../errors.js';

/**
 * A copy of a client's error that is safe to log. The original may hold the command that failed,
 * with its payload or credentials, so only the message and the code are kept.
 */
export function scrubbed(thrown: unknown, secrets: readonly (string | undefined)[] = []): Error {
  const original = toError(thrown) as Error & { code?: unknown; errors?: unknown[] };
  // Node reports a failed connection to a name with several addresses as a bare AggregateError.
  let message = original.message || toError(original.errors?.[0] ?? original.name).message;
  for (const secret of secrets) if (secret) message = message.replaceAll(secret, '***');
  return Object.assign(new Error(message), { name: original.name, code: original.code });
}
