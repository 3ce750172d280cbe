import { noSuchGroup } from '../../src/core/adapter/not-provisioned.js';
import type { GroupRequest } from '../../src/core/adapter/transport.js';
import { ConfigError } from '../../src/core/errors.js';
import { is } from '../../src/core/options.js';
import type { StartPosition } from '../../src/core/transport.js';
import { type Driver, KafkaError, type Position } from './driver/driver.js';
import { groupIdOf, retryTopicOf, transientGroupIdOf } from './names.js';
import type { Settings } from './options.js';
import { persist } from './persist.js';
import type { Destination, Topics } from './topics.js';
import { transientPartitionOf } from './transient.js';

/** A group as Kafka knows it. */
export interface Group {
  readonly id: string;
  readonly topic: string;
  /** A transient group has none. */
  readonly retryTopic: string | undefined;
  /** Where the partitions of `topic` that have no commit start. `isNew` says that none has one. */
  starts(isNew: boolean): Promise<Position[]>;
}

/** Creates, moves and deletes groups, from outside. */
export class Groups {
  readonly #driver: Driver;
  readonly #topics: Topics;
  readonly #settings: Settings;

  constructor(driver: Driver, topics: Topics, settings: Settings) {
    this.#driver = driver;
    this.#topics = topics;
    this.#settings = settings;
  }

  /** Commits where a new group starts, so that it misses nothing from now on. */
  async ensure({ topic, from, mayCreate }: GroupRequest, group: string): Promise<Group> {
    const id = this.#idOf(topic, group);
    const name = await this.#topics.ensure(topic, mayCreate);
    const retryTopic = await this.#topics.ensureRetries(topic, group, mayCreate);
    const starts = (): Promise<Position[]> => this.#driver.offsets(name, from);
    await this.#persist(async () => {
      const isNew = async (): Promise<boolean> =>
        !(await this.#driver.committed(id)).some((commit) => commit.topic === name);
      if (!(await isNew())) return;
      const positions = await starts();
      // Listing can take a while, in which another process may have started the group.
      if (await isNew()) await this.#driver.moveGroup(id, positions);
    });
    return { id, topic: name, retryTopic, starts: ifNew(starts) };
  }

  /**
   * A transient topic lives in one partition, which all the members read. The partitions that they
   * are assigned only say which offsets are whose, so each starts at the end of that one.
   */
  async ensureTransient({ topic, mayCreate }: GroupRequest, group: string): Promise<Group> {
    const id = transientGroupIdOf(topic, group);
    const name = await this.#topics.ensureTransient(mayCreate);
    const starts = async (): Promise<Position[]> => {
      const length = await this.#topics.countOf(name);
      const ends = await this.#driver.offsets(name, 'latest', [
        transientPartitionOf(topic, length),
      ]);
      return Array.from({ length }, (_, partition) => ({ ...(ends[0] as Position), partition }));
    };
    // With no member, what was sent meanwhile is passed over. With one, Kafka refuses the move.
    await this.#persist(async () => this.#driver.moveGroup(id, await starts()));
    return { id, topic: name, retryTopic: undefined, starts: ifNew(starts) };
  }

  /** The first partition of a group's retry topic takes the messages that are for it alone. */
  destination(topic: string, group: string): Destination {
    const name = retryTopicOf(topic, group);
    const resolve = async (timeout?: number): Promise<string> => {
      if (await this.#topics.exists(name, timeout)) return name;
      throw noSuchGroup(topic, group);
    };
    return { lane: `group ${name}`, resolve };
  }

  async reset(topic: string, group: string, to: StartPosition): Promise<boolean> {
    const id = this.#idOf(topic, group);
    const name = await this.#topics.find(topic);
    if (!name) return false;
    const retryTopic = retryTopicOf(topic, group);
    return this.#persist(async () => {
      const hasRetries = (await this.#driver.leaders(retryTopic)) !== undefined;
      const commits = await this.#driver.committed(id);
      if (!hasRetries && !commits.some((commit) => commit.topic === name)) return false;
      const positions = await this.#driver.offsets(name, to);
      if (hasRetries) positions.push(...(await this.#driver.offsets(retryTopic, 'latest')));
      if (await this.#driver.moveGroup(id, positions)) return true;
      throw inUse(id);
    });
  }

  async remove(topic: string, group: string): Promise<void> {
    const id = this.#idOf(topic, group);
    const retryTopic = retryTopicOf(topic, group);
    const own = [await this.#topics.find(topic), retryTopic];
    await this.#persist(async () => {
      const other = (await this.#driver.committed(id)).find((each) => !own.includes(each.topic));
      if (other) {
        throw new ConfigError(`Cannot delete the consumer group "${id}"`, [
          `it also reads "${other.topic}": delete its offsets with Kafka's own tools`,
        ]);
      }
      if (!(await this.#driver.deleteGroup(id))) throw inUse(id);
    });
    await this.#persist(() => this.#driver.deleteTopic(retryTopic));
    await this.#persist(async () => {
      if (!(await this.#driver.leaders(retryTopic))) return;
      throw new KafkaError('OUTCOME_UNKNOWN', `Kafka is still deleting the topic "${retryTopic}"`);
    });
  }

  #idOf(topic: string, group: string): string {
    const id = (this.#settings.groupId ?? groupIdOf)(topic, group);
    if (is.name.accepts(id)) return id;
    throw new ConfigError('Invalid groupId', [`it must give ${is.name.expected}`]);
  }

  #persist<T>(call: () => Promise<T>): Promise<T> {
    return persist(this.#settings.timeout, call);
  }
}

function ifNew(starts: () => Promise<Position[]>): Group['starts'] {
  return async (isNew) => (isNew ? starts() : []);
}

function inUse(id: string): KafkaError {
  const fix = 'stop them first, and wait out the lease of any that was killed';
  return new KafkaError('BROKER_REFUSED', `The consumer group "${id}" has members: ${fix}`);
}
