import { type ChannelModel, connect, type RecoveringChannelModel } from 'amqplib';
import { scrubbed } from '../../src/core/adapter/client-error.js';
import type { BrokerUrl, Host } from '../../src/core/adapter/url.js';
import { TransportError } from '../../src/core/errors.js';
import { ignore, within } from '../../src/core/time.js';
import type { Settings } from './options.js';

/** A connection of amqplib's, with or without its own recovery. */
export type Connection = ChannelModel | RecoveringChannelModel;

/** A connection, and the means to end it at once if it is ours to end. */
export interface Dialled {
  readonly connection: Connection;
  readonly destroy?: () => void;
}

/** Where connections come from. */
export interface Source {
  /** Names the broker in errors, with no credentials. */
  readonly label: string;
  readonly password?: string;
  /** Settles within the timeout, or as soon as `life` aborts. */
  dial(purpose: string, life: AbortSignal): Promise<Dialled>;
}

/** Lends the user's own connection. */
export function sourceOver(connection: Connection): Source {
  return { label: 'RabbitMQ (your own connection)', dial: async () => ({ connection }) };
}

/** Tries the URL's hosts in turn, beginning with the one that answered last. */
export function sourceFromUrl(url: BrokerUrl<object>, settings: Settings): Source {
  const { scheme, path } = url;
  const hosts = url.hosts.map(({ host, port = scheme === 'amqps' ? 5671 : 5672 }) => ({
    host,
    port,
  }));
  const username = settings.username ?? url.username ?? 'guest';
  const password = settings.password ?? url.password;
  const vhost = path || '/';
  const label = `RabbitMQ at ${hosts.map(({ host, port }) => `${host}:${port}`).join(', ')}`;
  const timeout = Math.ceil(settings.timeout / hosts.length);
  let preferred = 0;

  async function dialHost(at: Host, purpose: string, life: AbortSignal): Promise<Dialled> {
    // amqplib hands its options to the socket, and has no other way to destroy that.
    const socket = new AbortController();
    const destroy = (): void => socket.abort();
    const target = {
      protocol: scheme,
      hostname: at.host,
      port: at.port,
      username,
      password: password ?? (username === 'guest' ? 'guest' : ''),
      vhost: encodeURIComponent(vhost),
      heartbeat: Math.ceil(settings.lease / 2000),
    };
    const options = {
      ...settings.tls,
      noDelay: true,
      signal: socket.signal,
      clientProperties: { connection_name: `${settings.connectionName} (${purpose})` },
    };
    life.addEventListener('abort', destroy);
    try {
      life.throwIfAborted();
      const connecting = connect(target, options).then((made) => made.on('error', ignore));
      const connection = await within(timeout, connecting, () => {
        throw new Error(`no answer within ${timeout} ms`);
      });
      return { connection, destroy };
    } catch (error) {
      destroy();
      throw scrubbed(error, [password]);
    } finally {
      life.removeEventListener('abort', destroy);
    }
  }

  function refusalIn({ message }: Error): string | undefined {
    if (message.includes('ACCESS-REFUSED')) return 'the login: check the user name and password';
    if (!message.includes('Expected ConnectionOpenOk')) return undefined;
    return `the virtual host ${JSON.stringify(vhost)}: check that it exists, and that the user may use it`;
  }

  async function dial(purpose: string, life: AbortSignal): Promise<Dialled> {
    const errors: Error[] = [];
    for (const first = preferred; errors.length < hosts.length; ) {
      const at = (first + errors.length) % hosts.length;
      try {
        const dialled = await dialHost(hosts[at] as Host, purpose, life);
        preferred = at;
        return dialled;
      } catch (error) {
        errors.push(error as Error);
      }
    }
    const cause = errors.find(refusalIn);
    if (cause) {
      throw new TransportError('BROKER_REFUSED', `${label} refused ${refusalIn(cause)}`, { cause });
    }
    const reasons = [...new Set(errors.map(({ message }) => message.trim()))].join('; ');
    throw new TransportError('BROKER_UNREACHABLE', `Cannot reach ${label}: ${reasons}`, {
      cause: errors[0],
    });
  }

  return { label, password, dial };
}
