import { transportUrlRules } from '../../src/core/adapter/transport.js';
import { type BrokerUrl, parseUrl } from '../../src/core/adapter/url.js';
import { is, type Rule } from '../../src/core/options.js';

/** Kafka takes these numbers as 32-bit integers, and sums of them too. */
const whole: Rule = {
  ...is.count,
  expected: 'a whole number from 1 to 1,000,000,000',
  accepts: (value) => is.count.accepts(value) && (value as number) <= 1e9,
};

/** The rules of the options for new topics. */
export const topicRules = {
  partitions: whole,
  replicationFactor: {
    ...is.count,
    expected: 'a whole number from 1 to 32,767',
    accepts: (value) => is.count.accepts(value) && (value as number) < 2 ** 15,
  } as Rule,
};

/** The rules of the options that both a URL and `connectKafka` take. */
export const tuningRules = {
  ...topicRules,
  tls: is.flag,
  mechanism: is.oneOf('plain', 'scram-sha-256', 'scram-sha-512'),
  clientId: is.name,
  timeout: is.timeout,
  lease: whole,
  rebalanceTimeout: whole,
  maxMessageBytes: whole,
  partitioner: is.oneOf('murmur2', 'fnv1a'),
  compression: is.oneOf('none', 'gzip', 'snappy', 'lz4', 'zstd'),
};

/** Reads `kafka://[user:password@]host[:port][,host…][?option=value]`. */
export function readKafkaUrl(url: string): BrokerUrl<object> {
  const parsed = parseUrl<object>(url, { ...tuningRules, ...transportUrlRules });
  const { scheme, hosts, path, problems } = parsed;
  if (scheme !== 'kafka') problems.push('the URL must start with kafka://');
  if (hosts.length === 0) problems.push('the URL needs a host, as in kafka://localhost');
  if (path !== '') problems.push('the URL cannot have a path');
  return parsed;
}
