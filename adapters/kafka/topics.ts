import { notProvisioned } from '../../src/core/adapter/not-provisioned.js';
import { ConfigError } from '../../src/core/errors.js';
import { type Driver, isBecause, isPassing, KafkaError } from './driver/driver.js';
import { retryTopicOf, TRANSIENT_TOPIC, topicNames } from './names.js';
import type { KafkaTopicOptions, Settings } from './options.js';
import { persist } from './persist.js';
import { WAITS } from './retries.js';
import { TRANSIENT_PARTITIONS } from './transient.js';

const DAY = 86_400_000;
/** What Millrace's own headers may add to a record. */
const HEADROOM = 4096;
/** A broker makes partitions one by one, so a hundred topics at once would all miss their deadline. */
const CREATIONS_AT_ONCE = 4;

/** Finds topics, and creates them where that is allowed. Each method gives Kafka's name. */
export class Topics {
  readonly #driver: Driver;
  readonly #settings: Settings;
  /** The last creation of each line. */
  readonly #creations: Promise<unknown>[] = [];

  constructor(driver: Driver, settings: Settings) {
    this.#driver = driver;
    this.#settings = settings;
  }

  /** The fallback counts first, so that a topic stays put when its twin is deleted. */
  async find(topic: string, timeout = this.#settings.timeout): Promise<string | undefined> {
    const [usual, fallback] = topicNames(topic);
    const hasFallback =
      fallback &&
      (await this.#exists(fallback, timeout).catch((error) => {
        // Rights that were given by exact name do not reach it.
        if (!isBecause(error, 'TOPIC_AUTHORIZATION_FAILED')) throw error;
      }));
    if (hasFallback) return fallback;
    return (await this.#exists(usual, timeout)) ? usual : undefined;
  }

  async ensure(topic: string, mayCreate: boolean, timeout?: number): Promise<string> {
    const found = await this.find(topic, timeout);
    if (found) return found;
    const [usual, fallback] = topicNames(topic);
    const options = this.#optionsOf(topic);
    return this.#create(usual, options, mayCreate, timeout).catch((error) => {
      if (!fallback || !isBecause(error, 'INVALID_TOPIC_EXCEPTION')) throw error;
      return this.#create(fallback, options, mayCreate, timeout);
    });
  }

  async ensureRetries(topic: string, group: string, mayCreate: boolean): Promise<string> {
    const name = retryTopicOf(topic, group);
    const { replicationFactor, config } = this.#optionsOf(topic);
    const leaders = await persist(this.#settings.timeout, () => this.#driver.leaders(name));
    if (leaders && leaders.length < WAITS.length) {
      throw new ConfigError(`Cannot use the topic "${name}"`, [
        `it needs ${WAITS.length} partitions: add them`,
      ]);
    }
    if (leaders) return name;
    const own = { ...this.#ownConfig(config), 'retention.ms': 37 * DAY, 'segment.ms': DAY };
    const options = { partitions: WAITS.length, replicationFactor, config: own };
    return this.#create(name, options, mayCreate);
  }

  async ensureTransient(mayCreate: boolean, timeout = this.#settings.timeout): Promise<string> {
    if (await this.#exists(TRANSIENT_TOPIC, timeout)) return TRANSIENT_TOPIC;
    const { replicationFactor, config } = this.#settings;
    const own = { ...this.#ownConfig(config), 'retention.ms': 300_000, 'segment.ms': 300_000 };
    const options = { partitions: TRANSIENT_PARTITIONS, replicationFactor, config: own };
    return this.#create(TRANSIENT_TOPIC, options, mayCreate, timeout);
  }

  /** How many partitions a topic has now. */
  async countOf(name: string, maxAge = 0): Promise<number> {
    const leaders = await this.#driver.leaders(name, maxAge);
    if (!leaders) throw missing(name);
    return leaders.length;
  }

  #optionsOf(topic: string): KafkaTopicOptions {
    const { topics = {}, partitions, replicationFactor, config, maxMessageBytes } = this.#settings;
    const own = Object.hasOwn(topics, topic) ? topics[topic] : undefined;
    const limit = maxMessageBytes > 2 ** 20 && { 'max.message.bytes': maxMessageBytes };
    return {
      partitions: own?.partitions ?? partitions,
      replicationFactor: own?.replicationFactor ?? replicationFactor,
      config: { ...limit, ...config, ...own?.config },
    };
  }

  /** Millrace's own topics are as durable as the user's, but never compacted or cut by size. */
  #ownConfig(config: KafkaTopicOptions['config'] = {}): KafkaTopicOptions['config'] {
    const largest = Math.max(
      this.#settings.maxMessageBytes,
      Number(config['max.message.bytes'] ?? 0),
    );
    const inSync = config['min.insync.replicas'];
    return {
      ...(inSync !== undefined && { 'min.insync.replicas': inSync }),
      'max.message.bytes': Math.min(largest + HEADROOM, 2 ** 31 - 1),
      'cleanup.policy': 'delete',
      'retention.bytes': -1,
      'message.timestamp.type': 'CreateTime',
    };
  }

  async #exists(name: string, timeout: number): Promise<boolean> {
    return (await persist(timeout, () => this.#driver.leaders(name, 0, timeout))) !== undefined;
  }

  async #create(
    name: string,
    options: KafkaTopicOptions,
    mayCreate: boolean,
    timeout = this.#settings.timeout,
  ): Promise<string> {
    if (!mayCreate) throw notProvisioned('kafka', `topic "${name}"`);
    const ahead = this.#creations.length < CREATIONS_AT_ONCE ? undefined : this.#creations.shift();
    const creation = (async () => {
      // An outage fails the whole line at once, and a refusal only the topic that it is about.
      await ahead?.catch((error) => {
        if (isPassing(error)) throw error;
      });
      await persist(timeout, () => this.#driver.createTopic(name, options));
      // The brokers list a topic a little after the controller has made it, and serve it later still.
      await persist(timeout, () => this.#driver.offsets(name, 'latest'));
    })();
    this.#creations.push(creation);
    await creation.finally(() => {
      const at = this.#creations.indexOf(creation);
      if (at !== -1) this.#creations.splice(at, 1);
    });
    return name;
  }
}

/** The error for a topic that should be there, and may yet be. */
export function missing(name: string): KafkaError {
  const text = `Kafka has no topic "${name}"`;
  return new KafkaError('BROKER_UNREACHABLE', text, 'UNKNOWN_TOPIC_OR_PARTITION');
}
