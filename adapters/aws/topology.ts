import { randomInt } from 'node:crypto';
import { notProvisioned } from '../../src/core/adapter/not-provisioned.js';
import { ConfigError } from '../../src/core/errors.js';
import { ignore } from '../../src/core/time.js';
import type { StartPosition } from '../../src/core/transport.js';
import type { Connection } from './connection.js';
import { unlessMissing } from './failures.js';
import { type Destination, Names, type Route } from './names.js';
import type { Settings } from './options.js';
import { Queues, type Tags } from './queues.js';
import { Topics } from './topics.js';

// The tags are a stored format.
const OWNER_TAG = 'millrace:group';
const EXPIRY_TAG = 'millrace:expires';
const TOPIC_TAG = 'millrace:topic';
/** Bounds the calls of one sweep, however many processes have a temporary queue. */
const SWEEP_SIZE = 25;

/** Makes, checks and removes the topics, queues and subscriptions of routes. */
export class Topology {
  readonly names: Names;
  readonly queues: Queues;
  /** How often a subscriber calls {@link tend}. */
  readonly upkeepInterval: number;
  readonly #topics: Topics;
  readonly #broker: string;
  /** How long a temporary queue outlives its last sign of life. */
  readonly #lifetime: number;
  /** The groups that this process made sure of, by queue. They come back with a deleted topic. */
  readonly #known = new Map<string, Route>();
  /** The last call of {@link ensure} under way for each queue. */
  readonly #turns = new Map<string, Promise<unknown>>();

  constructor(aws: Connection, settings: Settings) {
    const usesSns = aws.clients.sns !== undefined;
    this.names = new Names(settings.prefix, settings.fifo, usesSns);
    this.queues = new Queues(aws);
    this.upkeepInterval = 3 * settings.lease;
    this.#topics = new Topics(aws, settings);
    this.#broker = usesSns ? 'aws' : 'sqs';
    this.#lifetime = 5 * Math.max(this.upkeepInterval, 60_000);
  }

  /** The ARN or URL to send to. Only a transient destination that nobody listens to has none. */
  async locate(destination: Destination, mayCreate: boolean): Promise<string | undefined> {
    const { kind, name, isTransient } = destination;
    if (isTransient) return (kind === 'topic' ? this.#topics : this.queues).find(name);
    return kind === 'topic' ? this.#topic(name, mayCreate) : this.#queue(name, mayCreate);
  }

  /** Brings back the known groups of a topic that was deleted, so that no command meets it bare. */
  async restore({ name }: Destination): Promise<void> {
    const routes = [...this.#known.values()].filter(({ topic }) => topic === name);
    await Promise.all(routes.map((route) => this.ensure(route, true)));
  }

  /** Gives the URL of the route's queue, once all that feeds it exists. */
  ensure(route: Route, mayCreate: boolean, from?: StartPosition): Promise<string> {
    const { queue, topic, owner } = route;
    // In turns, so that two groups of one process cannot both find a queue free.
    const ensured = Promise.resolve(this.#turns.get(queue)).then(() => {
      if (topic) return this.#ensureFed(route, topic, mayCreate);
      return owner ? this.#ensurePlain(route, mayCreate, from) : this.#queue(queue, mayCreate);
    });
    const turn: Promise<unknown> = ensured.then(ignore, ignore).then(() => {
      if (this.#turns.get(queue) === turn) this.#turns.delete(queue);
    });
    this.#turns.set(queue, turn);
    return ensured;
  }

  /** Keeps a temporary queue alive, and tells whether the route is still whole. */
  async tend(route: Route, url: string): Promise<boolean> {
    if (route.isTemporary) await this.queues.tag(url, this.#expiry());
    if (route.owner) return (await this.queues.tags(url))[OWNER_TAG] === route.owner;
    if (!route.topic) return true;
    const arn = await this.#topics.find(route.topic);
    return Boolean(arn && (await this.#topics.subscriptionOf(arn, route.queue)));
  }

  /** Empties the queue of a group. Gives false if there is no such group. */
  async purge(route: Route): Promise<boolean> {
    const url = await this.queueOf(route);
    if (url) await this.queues.purge(url);
    return url !== undefined;
  }

  /** The URL of the group's queue, if there is such a group. */
  async queueOf({ queue, owner }: Route): Promise<string | undefined> {
    const url = await this.queues.find(queue);
    if (!url || owner === undefined) return url;
    return (await this.queues.tags(url))[OWNER_TAG] === owner ? url : undefined;
  }

  async remove(route: Route): Promise<void> {
    // What is still being made would be left behind.
    await this.#turns.get(route.queue);
    this.#known.delete(route.queue);
    if (route.topic) return this.#dismantle(route);
    const url = await this.queueOf(route);
    if (!url) return;
    if (route.isTransient) return this.queues.delete(route.queue);
    // A plain queue is the topic too, so it stays, free for another group.
    await this.queues.purge(url);
    await this.queues.untag(url, OWNER_TAG);
  }

  /** Removes temporary queues whose subscribers have died. */
  async sweep(): Promise<void> {
    const urls = await this.queues.list(this.names.transientPrefix);
    for (let count = 0; count < SWEEP_SIZE && urls.length > 0; count++) {
      const url = urls.splice(randomInt(urls.length), 1)[0] as string;
      const tags = (await this.queues.tags(url).catch(unlessMissing)) ?? {};
      const topic = tags[TOPIC_TAG];
      const isExpired = Number(tags[EXPIRY_TAG]) < Date.now();
      if (!isExpired || (topic && this.#broker === 'sqs')) continue;
      await this.#dismantle({ queue: url.slice(url.lastIndexOf('/') + 1), topic });
    }
  }

  /** The queue goes after its subscription, so that a sweep can finish what a crash cut short. */
  async #dismantle(route: Pick<Route, 'queue' | 'topic' | 'undelivered'>): Promise<void> {
    const { queue, topic, undelivered } = route;
    const arn = topic && (await this.#topics.find(topic));
    if (arn) await this.#topics.unsubscribe(arn, queue);
    if (arn && topic.startsWith(this.names.transientPrefix)) await this.#topics.deleteIfUnused(arn);
    if (undelivered) await this.queues.delete(undelivered);
    await this.queues.delete(queue);
  }

  async #ensureFed(route: Route, topic: string, mayCreateLasting: boolean): Promise<string> {
    const { queue, undelivered, isTemporary, isTransient } = route;
    const mayCreate = mayCreateLasting || isTemporary;
    const topicArn = await this.#topic(topic, isTransient ? mayCreate : mayCreateLasting);
    const found = await this.queues.find(queue);
    if (!found && !mayCreate) throw this.#missing(`queue "${queue}"`);
    const tags = isTemporary ? { ...this.#expiry(), [TOPIC_TAG]: topic } : undefined;
    const url = found ?? (await this.queues.create(queue, { isTransient, topicArn, tags }));

    // A subscription that exists is used as it is, with its filter or its envelopes.
    const subscription = await this.#topics.subscriptionOf(topicArn, queue);
    if (!subscription) {
      if (!mayCreate) throw this.#missing(`subscription of queue "${queue}" to topic "${topic}"`);
      await this.queues.admit(url, queue, topicArn);
      if (undelivered) {
        const spare = await this.queues.create(undelivered, { isTransient, topicArn });
        await this.queues.admit(spare, undelivered, topicArn);
      }
      await this.#topics.subscribe(topicArn, queue, undelivered);
    } else if (mayCreate && undelivered && !(await this.queues.find(undelivered))) {
      const isNeeded = await this.#topics.fallsBackOn(subscription, undelivered);
      if (isNeeded) await this.queues.create(undelivered, { isTransient, topicArn });
    }
    if (undelivered) this.#known.set(queue, route);
    return url;
  }

  async #ensurePlain(
    route: Route,
    mayCreateLasting: boolean,
    from?: StartPosition,
  ): Promise<string> {
    const { queue, isTemporary, isTransient } = route;
    const mayCreate = mayCreateLasting || isTemporary;
    const claim = { [OWNER_TAG]: route.owner as string, ...(isTemporary && this.#expiry()) };
    const found = await this.queues.find(queue);
    if (!found && !mayCreate) throw this.#missing(`queue "${queue}"`);
    const url = found ?? (await this.queues.create(queue, { isTransient, tags: claim }));

    let owner = (await this.queues.tags(url))[OWNER_TAG];
    if (owner === undefined) {
      if (!mayCreate) throw this.#missing(`tag ${OWNER_TAG}=${route.owner} on queue "${queue}"`);
      if (from === 'latest' && !isTransient) await this.#assertEmpty(url, queue);
      await this.queues.tag(url, claim);
      // Of two groups that tag at once, the last wins.
      owner = (await this.queues.tags(url))[OWNER_TAG] ?? route.owner;
    }
    if (owner !== route.owner) {
      throw new ConfigError(`Cannot read queue "${queue}" as "${route.owner}"`, [
        `sqs has one group per topic, and this one has "${owner}": use aws:// for several, ` +
          `or change the queue's tag ${OWNER_TAG} to rename its group`,
      ]);
    }
    if (found && isTemporary) await this.queues.tag(url, claim);
    return url;
  }

  async #assertEmpty(url: string, queue: string): Promise<void> {
    if (!Number(await this.queues.attribute(url, 'ApproximateNumberOfMessages'))) return;
    throw new ConfigError(`Cannot start a group on queue "${queue}"`, [
      'from cannot be "latest" on sqs while the queue holds messages: purge it, or leave from out',
    ]);
  }

  async #topic(name: string, mayCreate: boolean): Promise<string> {
    const arn = await (mayCreate ? this.#topics.create(name) : this.#topics.find(name));
    if (!arn) throw this.#missing(`topic "${name}"`);
    return arn;
  }

  async #queue(name: string, mayCreate: boolean): Promise<string> {
    const url = await this.queues.find(name);
    if (!url && !mayCreate) throw this.#missing(`queue "${name}"`);
    return url ?? this.queues.create(name, { isTransient: false });
  }

  #expiry(): Tags {
    return { [EXPIRY_TAG]: String(Date.now() + this.#lifetime) };
  }

  #missing(what: string): Error {
    return notProvisioned(this.#broker, what);
  }
}
