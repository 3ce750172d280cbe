import { internalsOf } from '../src/core/router/context.js';
import type { Middleware } from '../src/core/router/handler.js';

/** Acks before the handler runs, for at most once: if the process dies, the message is gone. */
export function instantAck(): Middleware {
  return (next) => async (message, ctx) => {
    await internalsOf(ctx).job.ack();
    return next(message, ctx);
  };
}
