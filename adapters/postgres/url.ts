import { transportUrlRules } from '../../src/core/adapter/transport.js';
import { type BrokerUrl, parseUrl } from '../../src/core/adapter/url.js';
import { is, type Rule } from '../../src/core/options.js';

/** The rules of the transport's options that a URL can carry. */
export const tuningRules = { lease: is.timeout, retention: is.lifetime, pollInterval: is.timeout };

/** PostgreSQL would cut a longer name short, and keeps `pg_` for itself. */
export const schemaRule: Rule = {
  expected: 'a name of 1 to 63 bytes, with no control characters, that does not start with pg_',
  accepts: (value) =>
    is.name.accepts(value) &&
    Buffer.byteLength(value as string) <= 63 &&
    !(value as string).startsWith('pg_'),
};

/** What the query of a URL says about the database. */
export interface UrlOptions {
  readonly schema?: string;
  readonly timeout?: number;
  readonly poolSize?: number;
  readonly notify?: boolean;
  /** The folder of a Unix socket, or a host in place of the URL's. */
  readonly host?: string;
  readonly application_name?: string;
  readonly sslmode?: 'disable' | 'no-verify' | 'require' | 'verify-ca' | 'verify-full';
  readonly sslrootcert?: string;
  readonly sslcert?: string;
  readonly sslkey?: string;
}

const embeddedRules = {
  schema: schemaRule,
  timeout: is.timeout,
  notify: is.flag,
  ...tuningRules,
  ...transportUrlRules,
};

const serverRules = {
  ...embeddedRules,
  poolSize: is.count,
  host: is.name,
  application_name: is.name,
  sslmode: is.oneOf('disable', 'no-verify', 'require', 'verify-ca', 'verify-full'),
  sslrootcert: is.text,
  sslcert: is.text,
  sslkey: is.text,
};

const EMBEDDED = /^pglite:(?:\/\/)?([^?]*)(\?.*)?$/is;

/**
 * Reads `postgres://[user:password@]host[:port][/database][?option=value]` or `pglite:<dir>`. The
 * `path` is the database, or the folder as it is written.
 */
export function readPostgresUrl(url: string): BrokerUrl<UrlOptions> {
  const [, folder, query = ''] = EMBEDDED.exec(url.trim()) ?? [];
  if (folder !== undefined) {
    const parsed = parseUrl<UrlOptions>(`pglite:${query}`, embeddedRules);
    if (folder === '') parsed.problems.push('the URL must name a folder, as in pglite:./data');
    return { ...parsed, path: folder };
  }
  if (!/^postgres(ql)?:\/\//i.test(url.trim())) {
    const problems = ['the URL must start with postgres://, postgresql:// or pglite:'];
    return { ...parseUrl<UrlOptions>('postgres://', {}), problems };
  }
  const parsed = parseUrl<UrlOptions>(url, serverRules);
  if (parsed.hosts.length > 1) parsed.problems.push('the URL must name one host only');
  parsed.problems.push(...tlsProblems(parsed.options));
  return parsed;
}

function tlsProblems({ sslmode, sslrootcert, sslcert, sslkey }: UrlOptions): string[] {
  const problems: string[] = [];
  if (sslmode === 'verify-ca' && !sslrootcert) {
    problems.push('in the URL, sslmode=verify-ca needs sslrootcert');
  }
  if (sslmode === 'disable' && (sslrootcert || sslcert || sslkey)) {
    problems.push('in the URL, sslmode=disable rules out sslrootcert, sslcert and sslkey');
  }
  if (!sslcert !== !sslkey) problems.push('in the URL, sslcert and sslkey go together');
  return problems;
}
