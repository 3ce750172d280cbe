import { problemsIn, type Rule } from '../options.js';

/** One server in a URL. */
export interface Host {
  readonly host: string;
  readonly port: number | undefined;
}

/** The parts of a broker URL. `problems` never quotes a credential. */
export interface BrokerUrl<Options> {
  readonly scheme: string;
  readonly username: string | undefined;
  readonly password: string | undefined;
  readonly hosts: readonly Host[];
  /** Decoded, without its leading slash. */
  readonly path: string;
  /** The query, read by the adapter's rules. */
  readonly options: Options;
  readonly problems: string[];
}

const SHAPE = /^([a-z][a-z\d+]*):(?:\/\/(?:(.*)@)?([^/?]*))?\/?([^?]*)(?:\?(.*))?$/is;
const HOST = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?$/i;

/** Reads `scheme://user:password@host1:port,host2/path?option=value`, which `URL` cannot. */
export function parseUrl<Options>(
  url: string,
  rules: Readonly<Record<string, Rule>>,
): BrokerUrl<Options> {
  const [, scheme = '', userInfo = '', authority = '', path = '', query = ''] =
    SHAPE.exec(url.trim()) ?? [];
  const problems: string[] = [];
  const decode = (text: string, part: string): string => {
    try {
      return decodeURIComponent(text);
    } catch {
      problems.push(`the URL's ${part} has a stray %: write it as %25`);
      return '';
    }
  };

  if (scheme === '') problems.push('the URL must start with a scheme, as in redis://localhost');
  if (/[/?#]/.test(userInfo)) {
    problems.push("percent-encode any / ? or # in the URL's credentials, and any @ after them");
  }
  const [username = '', ...password] = userInfo.split(':');
  const hosts = (authority ? authority.split(',') : []).map((text): Host => {
    const [, ipv6, name, port] = HOST.exec(text) ?? [];
    const host = ipv6 ?? name ?? '';
    if (host === '' || Number(port) < 1 || Number(port) > 65_535) {
      problems.push('each host in the URL must be a name or address, with an optional :port');
    }
    return { host, port: port === undefined ? undefined : Number(port) };
  });

  const options: Record<string, unknown> = Object.create(null);
  for (const [name, text] of new URLSearchParams(query)) {
    options[name] = rules[name]?.parse?.(text) ?? text;
  }
  problems.push(...problemsIn(options, rules).map((problem) => `in the URL, ${problem}`));

  return {
    scheme: scheme.toLowerCase(),
    username: decode(username, 'user name') || undefined,
    password: decode(password.join(':'), 'password') || undefined,
    hosts,
    path: decode(path, 'path'),
    options: options as Options,
    problems,
  };
}
