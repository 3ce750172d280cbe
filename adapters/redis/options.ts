import type { RedisOptions as ClientOptions, Cluster, ClusterOptions, Redis } from 'ioredis';
import type { TransportOptions } from '../../src/core/adapter/transport.js';
import type { RedisMarshaler } from './marshaler.js';

/** An entry that another consumer has held for longer than the lease. */
export interface StaleEntry {
  readonly topic: string;
  readonly group: string;
  /** The id of the stream entry. */
  readonly entryId: string;
  /** The consumer that holds it. */
  readonly consumer: string;
  /** Milliseconds since it was delivered or its lease renewed. */
  readonly idle: number;
  readonly deliveries: number;
}

/** Options of `connectRedis`. They win over the same options in the URL. */
export interface RedisOptions extends TransportOptions {
  /** `redis://` or `rediss://`. Give this or `client`. */
  readonly url?: string;
  /** Your own client. Millrace opens connections with its settings, and leaves it alone. */
  readonly client?: Redis | Cluster;
  /** Options for ioredis, such as `tls`, laid over those from the URL. */
  readonly clientOptions?: ClientOptions;
  /** Options for ioredis's `Cluster`, such as `natMap`, when the URL has `cluster=true`. */
  readonly clusterOptions?: Omit<ClusterOptions, 'redisOptions'>;
  /** Goes in front of every key. */
  readonly keyPrefix?: string;
  /** The deadline of each call to Redis, reconnects included. 10 s by default. */
  readonly timeout?: number;
  /** How long a silent consumer keeps its messages. The same for a whole group; 20 s by default. */
  readonly lease?: number;
  /** Asked before an entry is taken from a silent consumer; `false` leaves it there for now. */
  readonly shouldClaim?: (entry: StaleEntry) => boolean | Promise<boolean>;
  /** How long a consumer that holds nothing may be silent before it is removed. 10 minutes by default. */
  readonly consumerTimeout?: number;
  /** How long an entry is kept, once every group has acked it. 24 hours from its publishing by default. */
  readonly retention?: number;
  /** About how many entries to keep, by topic. It drops the oldest, **handled or not**. */
  readonly maxLength?: Readonly<Record<string, number>>;
  /** Watermill's layout by default. */
  readonly marshaler?: RedisMarshaler;
}

/** {@link RedisOptions} with the defaults filled in. */
export type Settings = RedisOptions &
  Required<
    Pick<
      RedisOptions,
      'keyPrefix' | 'timeout' | 'lease' | 'consumerTimeout' | 'retention' | 'marshaler'
    >
  >;
