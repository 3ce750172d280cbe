import { type TransportOptions, transportUrlRules } from '../../src/core/adapter/transport.js';
import { type BrokerUrl, parseUrl } from '../../src/core/adapter/url.js';

/** Reads `memory:` or `memory:<name>`. The name is in `path`. */
export function readMemoryUrl(url: string): BrokerUrl<TransportOptions> {
  const parsed = parseUrl<TransportOptions>(url, transportUrlRules);
  if (parsed.scheme !== 'memory' || parsed.hosts.length > 0) {
    parsed.problems.push('the URL must be memory: or memory:<name>, without slashes');
  }
  return parsed;
}
