import type { ConnectionOptions } from 'node:tls';
import type { TransportOptions } from '../../src/core/adapter/transport.js';
import type { KafkaMarshaler } from './marshaler.js';

/** How a batch of records is compressed. */
export type KafkaCompression = 'none' | 'gzip' | 'snappy' | 'lz4' | 'zstd';

/** A compression format: raw Snappy blocks, LZ4 frames of independent blocks, or Zstandard frames. */
export interface KafkaCodec {
  /** Needed only to publish with it. */
  compress?(data: Uint8Array): Uint8Array | Promise<Uint8Array>;
  decompress(data: Uint8Array): Uint8Array | Promise<Uint8Array>;
}

/** How a topic is created. One that exists is used as it is. */
export interface KafkaTopicOptions {
  /** 6 by default. It bounds how many members of a group get messages. */
  readonly partitions?: number;
  /** The broker's `default.replication.factor` by default. */
  readonly replicationFactor?: number;
  /** Kafka's topic settings, such as `retention.ms`. */
  readonly config?: Readonly<Record<string, string | number | boolean>>;
}

/** Options of `connectKafka`. They win over the same options in the URL. */
export interface KafkaOptions extends TransportOptions, KafkaTopicOptions {
  /** `kafka://host1,host2`. Give this or `client`. */
  readonly url?: string;
  /** Your own kafkajs `Kafka`. Millrace opens connections with its brokers, TLS and SASL settings. */
  readonly client?: { producer(): unknown; consumer(config: never): unknown };
  /** `true`, or Node's TLS options such as `ca`, `cert` and `key`. */
  readonly tls?: boolean | ConnectionOptions;
  readonly username?: string;
  readonly password?: string;
  /** The SASL mechanism for the user name and password. `'plain'` by default. */
  readonly mechanism?: 'plain' | 'scram-sha-256' | 'scram-sha-512';
  /** The name in the broker's logs and quotas. `'millrace'` by default. */
  readonly clientId?: string;
  /** The deadline of each call to Kafka, reconnects included. 10 s by default. */
  readonly timeout?: number;
  /** How long a silent member keeps its partitions: Kafka's session timeout. 20 s by default. */
  readonly lease?: number;
  /** How long a rebalance waits for the messages in hand. 10 s by default. */
  readonly rebalanceTimeout?: number;
  /** Raise it together with the topics' `max.message.bytes`. 1 MiB by default. */
  readonly maxMessageBytes?: number;
  /** Options for single topics, by name, laid over the general ones. */
  readonly topics?: Readonly<Record<string, KafkaTopicOptions>>;
  /** How a key picks its partition: `'murmur2'` as in Java (the default), or `'fnv1a'` as in sarama. */
  readonly partitioner?: 'murmur2' | 'fnv1a';
  /** For publishing. All but `'gzip'` need a codec. `'none'` by default. */
  readonly compression?: KafkaCompression;
  /** Codecs for publishing, and for reading what others have compressed. */
  readonly codecs?: { readonly [Name in Exclude<KafkaCompression, 'none'>]?: KafkaCodec };
  /** The id of the consumer group for a group on a topic. `<topic>_<group>` by default. */
  readonly groupId?: (topic: string, group: string) => string;
  /** Watermill's layout by default. */
  readonly marshaler?: KafkaMarshaler;
}

type Defaulted =
  | 'timeout'
  | 'lease'
  | 'rebalanceTimeout'
  | 'maxMessageBytes'
  | 'partitions'
  | 'partitioner'
  | 'compression'
  | 'marshaler';

/** {@link KafkaOptions} with the defaults filled in. */
export type Settings = KafkaOptions & Required<Pick<KafkaOptions, Defaulted>>;
