import { toError } from '../src/core/errors.js';
import { refuse } from '../src/core/options.js';
import type { Middleware } from '../src/core/router/handler.js';

/** A class of errors, or a function that recognises one. */
export type ErrorMatcher = (abstract new (...args: never[]) => Error) | ((error: Error) => boolean);

/** Treats the matching errors as success: the message is acked, with no outputs and no reply. */
export function ignoreErrors(...matchers: ErrorMatcher[]): Middleware {
  const valid = matchers.length > 0 && matchers.every((matcher) => typeof matcher === 'function');
  refuse('Invalid ignoreErrors()', valid ? [] : ['give it error classes or predicates']);

  return (next) => async (message, ctx) => {
    try {
      return await next(message, ctx);
    } catch (thrown) {
      const err = toError(thrown);
      if (!matchers.some((matcher) => matches(matcher, err))) throw thrown;
      ctx.logger.debug({ err }, 'Error ignored');
    }
  };
}

function matches(matcher: ErrorMatcher, error: Error): boolean {
  const isClass = matcher === Error || matcher.prototype instanceof Error;
  return isClass ? error instanceof matcher : (matcher as (error: Error) => boolean)(error);
}
