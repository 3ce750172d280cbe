import { readFileSync } from 'node:fs';
import type { ConnectionOptions } from 'node:tls';
import type { BrokerUrl } from '../../../src/core/adapter/url.js';
import { ConfigError } from '../../../src/core/errors.js';
import type { UrlOptions } from '../url.js';
import { notInstalled, type Peer } from './driver.js';

/** The parts of a pg Client that Millrace uses, so that no declaration needs pg's types. */
export interface Client {
  readonly host?: string;
  readonly port?: number;
  readonly processID?: number | null;
  readonly secretKey?: unknown;
  readonly connection?: { readonly stream?: { destroy(): void; unref?(): void } };
  connect(): Promise<unknown>;
  query(...args: unknown[]): Promise<{ rows: unknown[] }>;
  end(): Promise<void>;
  on(event: string, listener: (value: never) => void): unknown;
  off(event: string, listener: (value: never) => void): unknown;
}

export interface PooledClient extends Client {
  release(destroy?: boolean): void;
}

/** What is given to pg to connect. pg takes what is missing from PGHOST and the like. */
export interface ClientConfig {
  readonly host?: string;
  readonly port?: number;
  readonly password?: unknown;
  readonly [option: string]: unknown;
}

/** The parts of a pg Pool that Millrace uses. A wrapper around one may have only `connect`. */
export interface Pool {
  readonly options?: ClientConfig;
  readonly Client?: new (config: ClientConfig) => Client;
  readonly waitingCount?: number;
  connect(): Promise<PooledClient>;
  end(): Promise<void>;
  on?(event: string, listener: (value: never) => void): unknown;
  off?(event: string, listener: (value: never) => void): unknown;
}

interface Pg {
  readonly Pool: new (config: ClientConfig) => Pool;
  readonly Client: new (config: ClientConfig) => Client;
}

export async function loadPg(): Promise<Pg> {
  const loaded = await import('pg').catch(notInstalled('postgres', 'pg'));
  return loaded.default as unknown as Pg;
}

/** Sets no startup parameter but `application_name`, since PgBouncer refuses most others. */
export function clientConfig(url: BrokerUrl<UrlOptions>): ClientConfig {
  return {
    host: url.options.host ?? url.hosts[0]?.host,
    port: url.hosts[0]?.port,
    user: url.username,
    password: url.password,
    database: url.path || undefined,
    application_name: url.options.application_name,
    fallback_application_name: 'millrace',
    ssl: tlsOptions(url.options),
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
  };
}

export function peerOf(config: ClientConfig | undefined): Peer {
  const { host, port, password } = config ?? {};
  const address = host?.includes(':') ? `[${host}]` : host;
  return {
    name: address ? `PostgreSQL at ${address}${port ? `:${port}` : ''}` : 'PostgreSQL',
    secrets: typeof password === 'string' ? [password] : [],
  };
}

/** `require` checks the certificate and the name, as it does in pg 8, though not in libpq. */
function tlsOptions(options: UrlOptions): ConnectionOptions | false | undefined {
  const { sslmode, sslrootcert, sslcert } = options;
  if (sslmode === 'disable') return false;
  if (!sslmode && !sslrootcert && !sslcert) return undefined;
  const read = (name: 'sslrootcert' | 'sslcert' | 'sslkey'): string | undefined => {
    try {
      return options[name] ? readFileSync(options[name], 'utf8') : undefined;
    } catch (error) {
      const problem = `the file named by ${name} cannot be read (${(error as { code: string }).code})`;
      throw new ConfigError('Cannot connect to postgres', [problem]);
    }
  };
  return {
    ca: sslrootcert === 'system' ? undefined : read('sslrootcert'),
    cert: read('sslcert'),
    key: read('sslkey'),
    rejectUnauthorized: sslmode !== 'no-verify',
    ...(sslmode === 'verify-ca' && { checkServerIdentity: () => undefined }),
  };
}
