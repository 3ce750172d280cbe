import { correlation } from '../../middleware/correlation.js';
import { logging } from '../../middleware/logging.js';
import { poison } from '../../middleware/poison.js';
import { DEFAULT_ATTEMPTS, type RetryOptions, retry } from '../../middleware/retry.js';
import { timeout } from '../../middleware/timeout.js';
import type { Contract } from '../contracts/contract.js';
import { ConfigError } from '../core/errors.js';
import type { Message } from '../core/message.js';
import { is, overlay, refuse } from '../core/options.js';
import type { Middleware } from '../core/router/handler.js';
import type { Publisher } from '../core/transport.js';
import { answerCommandErrors, answerQueryErrors } from '../request-reply/responder.js';
import { isOverdue, isRequest } from '../request-reply/wire.js';
import type { Connection } from './connection.js';
import type { DefaultMiddleware, HandlerOptions, ServiceOptions } from './options.js';

const ATTEMPTS_WHILE_CALLER_WAITS = 3;

const passThrough: Middleware = (next) => next;

/** Error replies are outside every chain, so that replacing it leaves no caller without an answer. */
const ANSWERS = { event: [], command: [answerCommandErrors], query: [answerQueryErrors] };

/** The middleware of one handler, outermost first. */
export function chainFor(
  kind: Contract['kind'],
  service: ServiceOptions,
  handler: HandlerOptions,
  connection: Connection,
): Middleware[] {
  const duration = handler.timeout ?? service.timeout;
  const isKept = kind !== 'query';
  const defaults: DefaultMiddleware = {
    correlation: correlation(),
    logging: logging(),
    poison: isKept ? poisonFor(service.name, connection) : passThrough,
    retry: isKept ? retryFor(service, handler) : passThrough,
    timeout: duration === undefined ? passThrough : timeout(duration),
  };
  const chain = [...customised(defaults, service.middleware), ...(handler.middleware ?? [])];

  const unused = (['retry', 'timeout'] as const).filter(
    (name) =>
      (handler[name] ?? service[name]) &&
      defaults[name] !== passThrough &&
      !chain.includes(defaults[name]),
  );
  refuse(
    'Invalid middleware',
    unused.map((name) => `the ${name} option is set, but the chain leaves the default ${name} out`),
  );
  return [...ANSWERS[kind], ...chain];
}

function customised(
  defaults: DefaultMiddleware,
  option: ServiceOptions['middleware'] = [],
): readonly Middleware[] {
  if (option === false) return [];
  if (typeof option !== 'function') return [...Object.values(defaults), ...option];
  const chain = option(defaults);
  if (is.listOf(is.function).accepts(chain)) return chain;
  throw new ConfigError('Invalid middleware', [
    'a function must return the chain as an array; to add one middleware, put it in [brackets]',
  ]);
}

function retryFor(service: ServiceOptions, handler: HandlerOptions): Middleware {
  if ((handler.retry ?? service.retry) === false) return retry({ attempts: 1 });
  const options: RetryOptions = overlay({}, service.retry || {}, handler.retry || {});
  return retry({ ...options, attempts: options.attempts ?? defaultAttempts });
}

function defaultAttempts(message: Message): number {
  return isRequest(message) && !isOverdue(message) ? ATTEMPTS_WHILE_CALLER_WAITS : DEFAULT_ATTEMPTS;
}

function poisonFor(service: string, connection: Connection): Middleware {
  const publisher: Publisher = {
    check: (topic, message) => connection.check(topic, message),
    async publish(topic, messages) {
      // A broker without history keeps nothing for a topic that has no group.
      if (!connection.transport?.capabilities.history) await connection.ensureGroup(topic, topic);
      await connection.publish(topic, messages);
    },
  };
  return poison({ publisher, topic: poisonTopicOf(service) });
}

/** A stored name. Where the topic needs a group to keep its messages, the group has this name too. */
export function poisonTopicOf(service: string): string {
  return `${service}.poison`;
}
