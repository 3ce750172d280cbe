import { transportRules } from '../../src/core/adapter/transport.js';
import { is, overlay, problemsIn, type Rule, type Rules, refuse } from '../../src/core/options.js';
import type { Transport } from '../../src/core/transport.js';
import { CAPABILITIES } from './capabilities.js';
import type { Access } from './driver/driver.js';
import { KafkajsDriver } from './driver/kafkajs-driver.js';
import { settingsOf } from './driver/own-client.js';
import { watermillMarshaler } from './marshaler.js';
import type { KafkaOptions, Settings } from './options.js';
import { KafkaTransport } from './transport.js';
import { readKafkaUrl, topicRules, tuningRules } from './url.js';

export {
  type KafkaMarshaler,
  type KafkaRecord,
  type KafkaRecordHeader,
  watermillMarshaler,
} from './marshaler.js';
export type { KafkaCodec, KafkaCompression, KafkaOptions, KafkaTopicOptions } from './options.js';

const INVALID = 'Invalid options for connectKafka()';
const CLIENT_SETTINGS = ['tls', 'username', 'password', 'mechanism', 'clientId'] as const;

const DEFAULTS = {
  timeout: 10_000,
  lease: 20_000,
  rebalanceTimeout: 10_000,
  maxMessageBytes: CAPABILITIES.maxMessageBytes,
  partitions: 6,
  partitioner: 'murmur2',
  compression: 'none',
  marshaler: watermillMarshaler,
} as const;

const config: Rule = {
  expected: 'an object of strings, numbers and booleans',
  accepts: (value) =>
    is.object.accepts(value) &&
    Object.values(value as object).every((each) => /^(string|number|boolean)$/.test(typeof each)),
};
const codec = is.withMethods('an object with decompress', 'decompress');

const rules: Rules<KafkaOptions> = {
  ...transportRules,
  ...tuningRules,
  url: is.text,
  client: is.withMethods('a Kafka of kafkajs', 'producer', 'consumer'),
  tls: is.either(is.flag, is.object),
  username: is.text,
  password: is.text,
  config,
  topics: is.object,
  codecs: is.options({ gzip: codec, snappy: codec, lz4: codec, zstd: codec }),
  groupId: is.function,
  marshaler: is.withMethods('an object with marshal and unmarshal', 'marshal', 'unmarshal'),
};

/**
 * Connects to an Apache Kafka cluster.
 *
 * @example
 * await connectKafka({ url: 'kafka://one.internal,two.internal', tls: { ca }, partitions: 12 });
 */
export async function connectKafka(options: KafkaOptions): Promise<Transport> {
  const problems = problemsIn(options, rules);
  const url = typeof options?.url === 'string' ? readKafkaUrl(options.url) : undefined;
  problems.push(...(url?.problems ?? []));
  if (!url === !options?.client) problems.push('give either url or client');
  refuse(INVALID, problems);

  const fromUrl = { ...url?.options, username: url?.username, password: url?.password };
  const settings: Settings = overlay<Settings, KafkaOptions>(DEFAULTS, fromUrl, options);
  refuse(INVALID, conflictsIn(settings));

  const seeds = url?.hosts.map(({ host, port = 9092 }) => ({ host, port })) ?? [];
  const { client, timeout } = settings;
  const access = client ? await settingsOf(client, timeout) : accessTo(seeds, settings);
  const transport = new KafkaTransport(new KafkajsDriver(access, settings), settings);
  await transport.open().catch(async (error) => {
    await transport.close();
    throw error;
  });
  return transport;
}

function conflictsIn(settings: Settings): string[] {
  const { client, username, password, mechanism, compression, codecs, topics = {} } = settings;
  const perTopic = is.options({ ...topicRules, config });
  const names = Object.fromEntries(Object.keys(topics).map((name) => [name, perTopic]));
  const problems = problemsIn(topics, names, 'topics.');
  if (client) {
    const given = CLIENT_SETTINGS.filter((name) => settings[name] !== undefined);
    problems.push(...given.map((name) => `${name} cannot change your own client`));
  } else if ((username ?? password ?? mechanism) !== undefined && !(username && password)) {
    problems.push('a login needs both a user name and a password');
  }
  const isBuiltIn = compression === 'none' || (compression === 'gzip' && !codecs?.gzip);
  if (!isBuiltIn && typeof codecs?.[compression]?.compress !== 'function') {
    problems.push(`compression "${compression}" needs codecs.${compression} with compress`);
  }
  return problems;
}

function accessTo(seeds: Access['seeds'], settings: Settings): Access {
  const { clientId = 'millrace', tls, username, password, mechanism = 'plain' } = settings;
  return {
    seeds,
    clientId,
    ssl: tls,
    sasl: username ? { mechanism, username, password } : undefined,
  };
}
