import { notProvisioned } from '../../src/core/adapter/not-provisioned.js';
import { ConfigError, toError } from '../../src/core/errors.js';
import { type Driver, isBecause, isPassing, KafkaError } from './driver/driver.js';
import { WAITS } from './ladder.js';
import {
  delayTopicOf,
  removalTopicOf,
  retryTopicOf,
  TRANSIENT_TOPIC,
  topicNames,
} from './names.js';
import type { KafkaTopicOptions, Settings } from './options.js';
import { persist } from './persist.js';
import { TRANSIENT_PARTITIONS } from './transient.js';

const DAY = 86_400_000;
/** What Millrace's own headers may add to a record. */
const HEADROOM = 4096;
/** A broker makes partitions one by one, so a hundred topics at once would all miss their deadline. */
const CREATIONS_AT_ONCE = 4;
const KEPT = { 'cleanup.policy': 'delete', 'retention.ms': -1, 'retention.bytes': -1 };

/** Where records go. */
export interface Destination {
  /** Writes with one lane keep their order. */
  readonly lane: string;
  /** Gives Kafka's name for the topic, and creates it if it may. */
  resolve(timeout: number): Promise<string>;
}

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
    if (fallback && (await this.#isVisible(fallback, timeout))) return fallback;
    return (await this.exists(usual, timeout)) ? usual : undefined;
  }

  async exists(name: string, timeout = this.#settings.timeout): Promise<boolean> {
    return (await persist(timeout, () => this.#driver.leaders(name, 0, timeout))) !== undefined;
  }

  destination(topic: string, mayCreate: boolean): Destination {
    return { lane: `topic ${topic}`, resolve: (timeout) => this.ensure(topic, mayCreate, timeout) };
  }

  delayDestination(topic: string, mayCreate: boolean): Destination {
    return { lane: `delay ${topic}`, resolve: () => this.ensureDelays(topic, mayCreate) };
  }

  async ensure(topic: string, mayCreate: boolean, timeout?: number): Promise<string> {
    const found = await this.find(topic, timeout);
    if (found) return found;
    // A kept topic that was deleted comes back as one, whoever is the first to need it.
    const isKept = mayCreate && (await this.#isVisible(removalTopicOf(topic), timeout));
    return this.#createNamed(topic, isKept ? KEPT : {}, mayCreate, timeout);
  }

  /** Gives the refusal, if the topic was there already and its retention may not be changed. */
  async ensureKept(topic: string, mayCreate: boolean): Promise<Error | undefined> {
    const found = await this.find(topic);
    const name = found ?? (await this.#createNamed(topic, KEPT, mayCreate));
    if (!mayCreate) return undefined;
    await this.ensureRemovals(topic, mayCreate);
    try {
      // Even a topic that was not found may have been made by a subscriber, a moment ahead.
      await persist(this.#settings.timeout, () => this.#driver.configureTopic(name, KEPT));
      return undefined;
    } catch (error) {
      if (isPassing(error)) throw error;
      return found ? toError(error) : undefined;
    }
  }

  async ensureRemovals(topic: string, mayCreate: boolean): Promise<string> {
    const name = removalTopicOf(topic);
    if (await this.exists(name)) return name;
    const { replicationFactor, config } = this.#optionsOf(topic);
    const own = { ...this.#ownConfig(config), ...KEPT };
    return this.#create(name, { partitions: 1, replicationFactor, config: own }, mayCreate);
  }

  ensureRetries(topic: string, group: string, mayCreate: boolean): Promise<string> {
    return this.#ensureLadder(retryTopicOf(topic, group), WAITS.length, topic, mayCreate);
  }

  /** A delay topic has one partition more than its ladder, for the movers' ledger. */
  async ensureDelays(topic: string, mayCreate: boolean): Promise<string> {
    await this.ensure(topic, mayCreate);
    return this.#ensureLadder(delayTopicOf(topic), WAITS.length + 1, topic, mayCreate);
  }

  async ensureTransient(mayCreate: boolean, timeout = this.#settings.timeout): Promise<string> {
    if (await this.exists(TRANSIENT_TOPIC, timeout)) return TRANSIENT_TOPIC;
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

  /** Rights that were given by exact name do not reach a topic that may not be there at all. */
  #isVisible(name: string, timeout?: number): Promise<boolean> {
    return this.exists(name, timeout).catch((error) => {
      if (isBecause(error, 'TOPIC_AUTHORIZATION_FAILED')) return false;
      throw error;
    });
  }

  async #ensureLadder(
    name: string,
    partitions: number,
    topic: string,
    mayCreate: boolean,
  ): Promise<string> {
    const { replicationFactor, config } = this.#optionsOf(topic);
    const leaders = await persist(this.#settings.timeout, () => this.#driver.leaders(name));
    if (leaders && leaders.length < partitions) {
      throw new ConfigError(`Cannot use the topic "${name}"`, [
        `it needs ${partitions} partitions: add them`,
      ]);
    }
    if (leaders) return name;
    const own = { ...this.#ownConfig(config), 'retention.ms': 37 * DAY, 'segment.ms': DAY };
    return this.#create(name, { partitions, replicationFactor, config: own }, mayCreate);
  }

  /** Creates a topic of the user's, with `forced` laid over its settings. */
  #createNamed(
    topic: string,
    forced: KafkaTopicOptions['config'],
    mayCreate: boolean,
    timeout?: number,
  ): Promise<string> {
    const [usual, fallback] = topicNames(topic);
    const given = this.#optionsOf(topic);
    const options = { ...given, config: { ...given.config, ...forced } };
    return this.#create(usual, options, mayCreate, timeout).catch((error) => {
      if (!fallback || !isBecause(error, 'INVALID_TOPIC_EXCEPTION')) throw error;
      return this.#create(fallback, options, mayCreate, timeout);
    });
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
