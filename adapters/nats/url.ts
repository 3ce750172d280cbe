import { transportUrlRules } from '../../src/core/adapter/transport.js';
import { type BrokerUrl, parseUrl } from '../../src/core/adapter/url.js';
import { is, type Rule } from '../../src/core/options.js';

/** The rules of the options that both a URL and `connectNats` take. */
export const tuningRules = {
  timeout: is.timeout,
  lease: is.timeout,
  retention: is.lifetime,
  replicas: {
    ...is.count,
    expected: 'a whole number from 1 to 5',
    accepts: (value) => is.count.accepts(value) && (value as number) <= 5,
  } as Rule,
  domain: {
    expected: 'a name with no dot, wildcard or space',
    accepts: (value) => is.name.accepts(value) && !/[.*>\s]/.test(value as string),
  } as Rule,
  credsFile: is.text,
};

/** Reads `nats://[user:password@|token@]host[:port][,host…][?option=value]`. */
export function readNatsUrl(url: string): BrokerUrl<object> {
  const parsed = parseUrl<object>(url, { tls: is.flag, ...tuningRules, ...transportUrlRules });
  const { scheme, hosts, path, username, password, problems } = parsed;
  if (scheme !== 'nats') problems.push('the URL must start with nats://; for TLS add ?tls=true');
  if (hosts.length === 0) problems.push('the URL needs a host, as in nats://localhost');
  if (path !== '') problems.push('the URL takes no path, and names several hosts as nats://a,b');
  if (password !== undefined && username === undefined) {
    problems.push("the URL's password needs a user; a token is written nats://token@host");
  }
  return parsed;
}
