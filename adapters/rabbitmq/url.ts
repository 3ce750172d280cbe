import { transportUrlRules } from '../../src/core/adapter/transport.js';
import { type BrokerUrl, parseUrl } from '../../src/core/adapter/url.js';
import { is, type Rule } from '../../src/core/options.js';

/** The longest name, routing key or text property that AMQP can carry, in bytes. */
export const MAX_NAME_BYTES = 255;

/** The rule of a name that goes to the broker as it is. */
export const nameRule: Rule = {
  expected: `a name of 1 to ${MAX_NAME_BYTES} bytes with no control characters`,
  accepts: (value) =>
    is.name.accepts(value) && Buffer.byteLength(value as string) <= MAX_NAME_BYTES,
};

/** The rules of the options that both a URL and `connectRabbitMQ` take. */
export const tuningRules = {
  exchange: nameRule,
  queueType: is.oneOf('quorum', 'classic'),
  timeout: is.timeout,
  lease: {
    ...is.timeout,
    expected: 'from 2,000 to 3,600,000 milliseconds',
    accepts: (value) => typeof value === 'number' && value >= 2000 && value <= 3_600_000,
  } as Rule,
  maxMessageBytes: is.count,
  connectionName: is.name,
};

/** Reads `amqp[s]://[user:password@]host[:port][,host…][/vhost][?option=value]`. */
export function readRabbitMQUrl(url: string): BrokerUrl<object> {
  const parsed = parseUrl<object>(url, { ...tuningRules, ...transportUrlRules });
  const { scheme, hosts, path, options, problems } = parsed;
  if (scheme !== 'amqp' && scheme !== 'amqps') {
    problems.push('the URL must start with amqp:// or amqps://');
  }
  if (hosts.length === 0) problems.push('the URL needs a host, as in amqp://localhost');
  if (path !== '' && !nameRule.accepts(path)) {
    problems.push(`the URL's virtual host must be ${nameRule.expected}`);
  }
  if ('heartbeat' in options) {
    problems.push('for a heartbeat of n seconds, set lease to 2n seconds, in milliseconds');
  }
  return parsed;
}
