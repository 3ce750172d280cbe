import { transportRules } from '../../src/core/adapter/transport.js';
import { is, overlay, problemsIn, type Rules, refuse } from '../../src/core/options.js';
import type { Transport } from '../../src/core/transport.js';
import { type Client, clientsFromUrl, clientsLike } from './clients.js';
import { suitsCluster } from './keys.js';
import { watermillMarshaler } from './marshaler.js';
import type { RedisOptions } from './options.js';
import { RedisTransport } from './transport.js';
import { readRedisUrl, tuningRules } from './url.js';

export {
  type RedisDeduplicationStoreOptions,
  redisDeduplicationStore,
} from './deduplication-store.js';
export { type RedisEntry, type RedisMarshaler, watermillMarshaler } from './marshaler.js';
export type { RedisOptions, StaleEntry } from './options.js';

const INVALID = 'Invalid options for connectRedis()';

const DEFAULTS = {
  keyPrefix: '',
  timeout: 10_000,
  lease: 20_000,
  consumerTimeout: 600_000,
  retention: 86_400_000,
  marshaler: watermillMarshaler,
};

const rules: Rules<RedisOptions> = {
  ...transportRules,
  ...tuningRules,
  url: is.text,
  client: is.withMethods('an ioredis client', 'duplicate', 'xadd'),
  clientOptions: is.object,
  clusterOptions: is.object,
  shouldClaim: is.function,
  maxLength: {
    expected: 'an object from topic to a whole number of 1 or more',
    accepts: (value) =>
      is.object.accepts(value) && Object.values(value as object).every(is.count.accepts),
  },
  marshaler: is.withMethods('an object with marshal and unmarshal', 'marshal', 'unmarshal'),
};

/**
 * Connects to Redis Streams: one server, a Sentinel group or a Cluster.
 *
 * @example
 * await connectRedis({ url: 'rediss://cache.internal', clientOptions: { tls: { ca } } });
 */
export async function connectRedis(options: RedisOptions): Promise<Transport> {
  const problems = problemsIn(options, rules);
  const { client, clientOptions, clusterOptions } = options ?? {};
  const url = typeof options?.url === 'string' ? readRedisUrl(options.url) : undefined;
  problems.push(...(url?.problems ?? []));
  if (!url === !client) problems.push('give either url or client');
  if (client && clientOptions) problems.push('clientOptions cannot change your own client');
  if (clusterOptions && !url?.options.cluster)
    problems.push('clusterOptions needs a URL with ?cluster=true');
  refuse(INVALID, problems);

  const source = url ? clientsFromUrl(url, options) : clientsLike(client as Client);
  const settings = overlay(DEFAULTS, url?.options, options);
  const keyPrefix = source.keyPrefix + settings.keyPrefix;
  if (source.isCluster && !suitsCluster(keyPrefix)) {
    refuse(INVALID, ['in a cluster, a { in keyPrefix must open a whole hash tag, as in {app}:']);
  }
  const transport = new RedisTransport(source, { ...settings, keyPrefix });
  await transport.open().catch(async (error) => {
    await transport.close();
    throw error;
  });
  return transport;
}
