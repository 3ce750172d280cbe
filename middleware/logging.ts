import { isUtf8 } from 'node:buffer';
import { asBuffer } from '../src/core/bytes.js';
import { toError } from '../src/core/errors.js';
import { LOG_LEVELS, type LogLevel } from '../src/core/logger.js';
import { checkOptions, is } from '../src/core/options.js';
import { internalsOf } from '../src/core/router/context.js';
import type { Handler, Middleware } from '../src/core/router/handler.js';

/** Options of {@link logging}. */
export interface LoggingOptions {
  /** `'debug'` by default. */
  readonly level?: LogLevel;
  /** Adds the payload to each line: as text, or as base64 if it is not UTF-8. Off by default. */
  readonly payload?: boolean;
}

/** Logs how each message ended and how long it took. Failures are logged with or without it. */
export function logging(options: LoggingOptions = {}): Middleware {
  checkOptions('logging()', options, { level: is.oneOf(...LOG_LEVELS), payload: is.flag });
  const { level = 'debug', payload = false } = options;

  return (next) => {
    const logged: Handler = async (message, ctx) => {
      const context = internalsOf(ctx);
      const { job } = context;
      const startedAt = performance.now();
      const log = (outcome: string, err?: Error): void => {
        const duration = Math.round((performance.now() - startedAt) * 100) / 100;
        const shown = payload ? showPayload(message.payload) : undefined;
        ctx.logger[level]({ attempt: ctx.attempt, duration, err, ...shown }, outcome);
      };
      try {
        const outputs = await next(message, ctx);
        if (context.abortReason) throw context.abortReason;
        // The outputs pass on as they do when the level is off, so the line waits for their fate.
        job.afterAttempt(async (succeeded) => {
          try {
            log(succeeded ? 'Message handled' : 'Message not handled', job.poisonedBy);
          } catch {
            // A broken logger must not fail a message whose outputs are out.
          }
        });
        return outputs;
      } catch (error) {
        log('Message not handled', toError(error));
        throw error;
      }
    };
    return (message, ctx) => {
      const unseen = internalsOf(ctx).job.route.logger.isLevelEnabled?.(level) === false;
      return unseen ? next(message, ctx) : logged(message, ctx);
    };
  };
}

function showPayload(payload: Uint8Array): object {
  const bytes = asBuffer(payload);
  return isUtf8(bytes)
    ? { payload: bytes.toString() }
    : { payloadBase64: bytes.toString('base64') };
}
