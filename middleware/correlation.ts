import { internalsOf } from '../src/core/router/context.js';
import type { Middleware } from '../src/core/router/handler.js';
import { inheritanceOf, scope } from '../src/core/scope.js';

/**
 * Passes the correlation id, request id and trace context on to every message that the handler
 * causes, and names the handled message as their cause.
 */
export function correlation(): Middleware {
  return (next) => (message, ctx) => {
    const { job } = internalsOf(ctx);
    job.inherited = inheritanceOf(message);
    return scope.run(job.inherited, next, message, ctx);
  };
}
