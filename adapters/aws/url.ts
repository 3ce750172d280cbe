import { transportUrlRules } from '../../src/core/adapter/transport.js';
import { type BrokerUrl, parseUrl } from '../../src/core/adapter/url.js';
import { is, type Rule } from '../../src/core/options.js';

/** What the rest of the adapter reads from a URL's query by name. */
export interface AwsQuery {
  readonly endpoint?: string;
  readonly accountId?: string;
}

function multiple(unit: number, min: number, max: number, expected: string): Rule {
  const accepts = (value: unknown): boolean =>
    typeof value === 'number' && value % unit === 0 && value >= min && value <= max;
  return { ...is.count, expected, accepts };
}

function matching(pattern: RegExp, expected: string): Rule {
  return { expected, accepts: (value) => typeof value === 'string' && pattern.test(value) };
}

/** The rules of the options that both a URL and `connectAws` take. */
export const tuningRules = {
  endpoint: {
    expected: 'an http:// or https:// URL without credentials',
    accepts: (value) =>
      typeof value === 'string' && /^https?:\/\/[^@?#]+$/i.test(value) && URL.canParse(value),
  } as Rule,
  accountId: matching(/^\d{12}$/, 'a string of 12 digits'),
  prefix: matching(/^[\w-]{0,24}$/, 'up to 24 letters, digits, _ and -'),
  fifo: is.flag,
  timeout: is.timeout,
  lease: multiple(1000, 1000, 3_600_000, 'whole seconds in milliseconds, from 1000 to 3600000'),
  waitTime: multiple(1000, 1000, 20_000, 'whole seconds in milliseconds, from 1000 to 20000'),
  maxMessageBytes: multiple(1, 1024, 2 ** 20, 'a whole number from 1024 to 1048576'),
};

/** Reads `aws://[key:secret@]region[?option=value]`, or the same with `sqs://`. */
export function readAwsUrl(url: string): BrokerUrl<AwsQuery> {
  const parsed = parseUrl<AwsQuery>(url, { ...tuningRules, ...transportUrlRules });
  const { scheme, username, password, hosts, path, problems } = parsed;
  if (scheme !== 'aws' && scheme !== 'sqs') {
    problems.push('the URL must start with aws:// or sqs://');
  }
  const [first, second] = hosts;
  if (!first || second || first.port || !/^[a-z]+(-[a-z\d]+)+$/.test(first.host)) {
    problems.push('the URL needs a region, as in aws://eu-west-1; an address goes in ?endpoint=');
  }
  if (!username !== !password) {
    problems.push('the URL needs both an access key id and its secret, or neither');
  }
  if (path) problems.push('the URL cannot have a path');
  return parsed;
}
