import { RejectedError, toError } from '../core/errors.js';
import { internalsOf } from '../core/router/context.js';
import type { Handler, Middleware } from '../core/router/handler.js';
import { callerOf, errorReply, isOverdue, isRequest } from './wire.js';

/**
 * Tells a command's caller of a rejection, or of a failure once it is final. The reply is an output,
 * so the command is not acked until it is confirmed.
 */
export const answerCommandErrors: Middleware = (next) => {
  const answered: Handler = async (message, ctx) => {
    const caller = callerOf(message);
    if (!caller) {
      ctx.logger.warn('The request names no reply topic in reply_to, so it gets no reply');
      return next(message, ctx);
    }
    const { job } = internalsOf(ctx);
    try {
      // When only the reply failed, the message must not be handled and poisoned again.
      if (!job.poisonedBy) await job.run(next, message, ctx);
    } catch (thrown) {
      if (thrown instanceof RejectedError) return [errorReply(caller, thrown)];
      throw thrown;
    }
    if (job.poisonedBy) return [errorReply(caller, job.poisonedBy)];
  };
  return (message, ctx) => (isRequest(message) ? answered(message, ctx) : next(message, ctx));
};

/** Gives a query one attempt, none if its caller has given up, and tells the caller of a failure. */
export const answerQueryErrors: Middleware = (next) => async (message, ctx) => {
  if (isOverdue(message)) return ctx.logger.debug('Query dropped: its caller has given up');
  const { job } = internalsOf(ctx);
  try {
    await job.run(next, message, ctx);
  } catch (thrown) {
    if (job.interruption) throw thrown;
    const err = toError(thrown);
    if (!(err instanceof RejectedError)) ctx.logger.error({ err }, 'Query failed');
    const caller = callerOf(message);
    if (!caller) return;
    await job.route.publish([errorReply(caller, err)], job.inherited).catch((error) => {
      ctx.logger.warn({ err: toError(error) }, 'The failure of a query did not reach its caller');
    });
  }
};
