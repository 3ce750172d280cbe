import { ConfigError } from '../core/errors.js';
import { type Logger, loggerRule } from '../core/logger.js';
import { is, problemsIn, refuse } from '../core/options.js';
import type { Transport } from '../core/transport.js';
import { ADAPTERS, type Adapter } from './adapters.js';

/** Options of {@link connect}. Each adapter's own factory takes more. */
export interface ConnectOptions {
  /** JSON lines on standard error by default; `false` is silent. */
  readonly logger?: Logger | false;
  /** With `false`, only a call to `provision()` creates lasting objects. It wins over the URL. */
  readonly provision?: boolean;
}

/** Connects to the broker that the URL names, and loads its client only then. */
export async function connect(url: string, options: ConnectOptions = {}): Promise<Transport> {
  refuse('Cannot connect', [
    ...urlProblems(url),
    ...problemsIn(options, { logger: loggerRule, provision: is.flag }),
  ]);
  const adapter = adapterFor(url) as Adapter;
  const open = await adapter.load().catch((error) => {
    if (error?.code !== 'ERR_MODULE_NOT_FOUND') throw error;
    const problem = `its client is not installed. Run: npm install ${adapter.packages}`;
    throw new ConfigError(`Cannot connect to ${schemeOf(url)}`, [problem], { cause: error });
  });
  return open({ url, logger: options.logger, provision: options.provision });
}

/** Everything that is wrong with a URL, without quoting it. */
export function urlProblems(url: string): readonly string[] {
  const adapter = adapterFor(url);
  if (adapter) return adapter.readUrl(url).problems;
  const schemes = ADAPTERS.flatMap(({ schemes }) => schemes.map((scheme) => `${scheme}:`));
  return [`the URL must start with one of ${schemes.join(' ')}`];
}

function adapterFor(url: string): Adapter | undefined {
  return ADAPTERS.find(({ schemes }) => schemes.includes(schemeOf(url)));
}

function schemeOf(url: string): string {
  return /^\s*([^:]*):/.exec(url)?.[1]?.toLowerCase() ?? '';
}
