import { transportUrlRules } from '../../src/core/adapter/transport.js';
import { type BrokerUrl, parseUrl } from '../../src/core/adapter/url.js';
import { is } from '../../src/core/options.js';

/** What only a URL says: how its hosts are to be understood. */
export interface RedisTopology {
  readonly cluster?: boolean;
  /** The name of the master that the hosts, which are sentinels, watch. */
  readonly sentinel?: string;
  readonly sentinelUsername?: string;
  readonly sentinelPassword?: string;
}

/** The rules of the options that both a URL and `connectRedis` take. */
export const tuningRules = {
  keyPrefix: is.text,
  timeout: is.timeout,
  lease: is.timeout,
  consumerTimeout: is.timeout,
  retention: is.lifetime,
};

/** Reads `redis[s]://[user:password@]host[:port][,host…][/db][?option=value]`. */
export function readRedisUrl(url: string): BrokerUrl<RedisTopology> {
  const parsed = parseUrl<RedisTopology>(url, {
    cluster: is.flag,
    sentinel: is.name,
    sentinelUsername: is.text,
    sentinelPassword: is.text,
    ...tuningRules,
    ...transportUrlRules,
  });
  const { scheme, hosts, path, options, problems } = parsed;
  const { cluster, sentinel, sentinelUsername, sentinelPassword } = options;
  if (scheme !== 'redis' && scheme !== 'rediss')
    problems.push('the URL must start with redis:// or rediss://');
  if (hosts.length === 0) problems.push('the URL needs a host, as in redis://localhost');
  if (hosts.length > 1 && !cluster && !sentinel) {
    problems.push('a URL with several hosts needs ?cluster=true or ?sentinel=<master name>');
  }
  if (cluster && sentinel) problems.push('the URL cannot have both cluster and sentinel');
  if (!sentinel && (sentinelUsername ?? sentinelPassword) !== undefined) {
    problems.push("the sentinels' credentials need ?sentinel=<master name>");
  }
  if (!/^\d*$/.test(path)) problems.push("the URL's path must be a database number");
  else if (cluster && Number(path) !== 0) problems.push('a cluster has database 0 only');
  return parsed;
}
