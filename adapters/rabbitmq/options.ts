import type { ConnectionOptions } from 'node:tls';
import type { ChannelModel, RecoveringChannelModel } from 'amqplib';
import type { TransportOptions } from '../../src/core/adapter/transport.js';
import type { RabbitMQMarshaler } from './marshaler.js';

/** Options of `connectRabbitMQ`. They win over the same options in the URL. */
export interface RabbitMQOptions extends TransportOptions {
  /** `amqp://` or `amqps://`. Give this or `connection`. */
  readonly url?: string;
  /** Your own connection, which Millrace never closes. Open it with `recovery`, so that it heals. */
  readonly connection?: ChannelModel | RecoveringChannelModel;
  /** `guest` by default. */
  readonly username?: string;
  /** `guest` by default, for the default user. */
  readonly password?: string;
  /** Node's TLS options, such as `ca`, `cert` and `key`, for an `amqps://` URL. */
  readonly tls?: Omit<ConnectionOptions, 'host' | 'port' | 'path' | 'socket' | 'timeout'>;
  /** What the broker's tools call the connections. `millrace` by default. */
  readonly connectionName?: string;
  /** One topic exchange for all topics, which are then its routing keys and binding patterns. */
  readonly exchange?: string;
  /** The type of the group queues that are created. `'quorum'` by default. */
  readonly queueType?: 'quorum' | 'classic';
  /** Names a group's queue, to share one with Go or use one made elsewhere. `undefined` keeps the default. */
  readonly queueName?: (topic: string, group: string) => string | undefined;
  /** The deadline of each call to the broker, reconnects included. 10 s by default. */
  readonly timeout?: number;
  /** About how long a silent process keeps its messages: two heartbeats. 60 s by default. */
  readonly lease?: number;
  /** The broker's `max_message_size`, which it does not advertise. 16 MiB by default. */
  readonly maxMessageBytes?: number;
  /** Watermill's layout by default. */
  readonly marshaler?: RabbitMQMarshaler;
}

/** {@link RabbitMQOptions} with the defaults filled in. */
export type Settings = RabbitMQOptions &
  Required<
    Pick<
      RabbitMQOptions,
      'connectionName' | 'queueType' | 'timeout' | 'lease' | 'maxMessageBytes' | 'marshaler'
    >
  >;
