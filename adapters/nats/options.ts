import type { StreamConfig } from '@nats-io/jetstream';
import type { NatsConnection, NodeConnectionOptions } from '@nats-io/transport-node';
import type { TransportOptions } from '../../src/core/adapter/transport.js';
import type { NatsMarshaler } from './marshaler.js';

/** Certificates and keys are PEM. */
export interface NatsTlsOptions {
  /** The authority to trust, instead of the system's. */
  readonly ca?: string | Uint8Array;
  readonly cert?: string | Uint8Array;
  readonly key?: string | Uint8Array;
  /** For a server with `handshake_first`. */
  readonly handshakeFirst?: boolean;
}

/** The client's options that Millrace sets itself. */
export const MANAGED_CLIENT_OPTIONS = [
  'servers',
  'port',
  'user',
  'pass',
  'token',
  'tls',
  'timeout',
  'reconnect',
  'maxReconnectAttempts',
  'waitOnFirstConnect',
  'ignoreAuthErrorAbort',
  'noEcho',
] as const;

/** Options of `connectNats`. They win over the same options in the URL. */
export interface NatsOptions extends TransportOptions {
  /** `nats://`, with one host or several. Give this or `client`. */
  readonly url?: string;
  /** Your own connection. Millrace uses it and never closes it; let it reconnect without limit. */
  readonly client?: NatsConnection;
  /** Further options for nats.js, such as `name`, `inboxPrefix` and `authenticator`. */
  readonly clientOptions?: Omit<NodeConnectionOptions, (typeof MANAGED_CLIENT_OPTIONS)[number]>;
  /** Refuse a server that has no TLS. Without it, TLS is used if the server offers it. */
  readonly tls?: boolean | NatsTlsOptions;
  readonly user?: string;
  readonly password?: string;
  readonly token?: string;
  /** The content of a `.creds` file: a user's JWT and seed. */
  readonly creds?: string | Uint8Array;
  /** The path of a `.creds` file, which is read again for each reconnect. */
  readonly credsFile?: string;
  /** The JetStream domain. */
  readonly domain?: string;
  /** The deadline of each call to NATS, reconnects included. 10 s by default. */
  readonly timeout?: number;
  /** How long a silent consumer keeps its messages. The same for a whole group; 20 s by default. */
  readonly lease?: number;
  /** How long a message is kept, once every group has acked it. 24 hours from its publishing by default. */
  readonly retention?: number;
  /** How many servers hold each stream that Millrace creates. 1 by default. */
  readonly replicas?: number;
  /** Laid over the configuration of each stream that Millrace creates for a topic. */
  readonly streamConfig?: Partial<Omit<StreamConfig, 'name' | 'subjects' | 'num_replicas'>>;
  /** Watermill's layout by default. */
  readonly marshaler?: NatsMarshaler;
}

/** {@link NatsOptions} with the defaults filled in. */
export type Settings = NatsOptions &
  Required<Pick<NatsOptions, 'timeout' | 'lease' | 'retention' | 'replicas' | 'marshaler'>>;
