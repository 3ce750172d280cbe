import type { Contract, RequestContract } from '../contracts/contract.js';
import { type Awaitable, andThen } from '../core/awaitable.js';
import { ClosedError, CommandFailedError, toError } from '../core/errors.js';
import type { Message } from '../core/message.js';
import { checkOptions, refuse } from '../core/options.js';
import { compose } from '../core/router/chain.js';
import type { AddressedMessage, Publish, PublishMiddleware } from '../core/router/handler.js';
import { scope } from '../core/scope.js';
import { type Deferred, deferred, ignore, within } from '../core/time.js';
import type { SubscriptionHealth } from '../core/transport.js';
import { Requester } from '../request-reply/requester.js';
import { TRANSIENT } from '../request-reply/wire.js';
import type { Connection } from './connection.js';
import { checkHeadroom, type Encoding, type Origin } from './encoding.js';
import { type RequestOptions, requestRules, type SendOptions, sendRules } from './options.js';

const REQUEST_TIMEOUT = 30_000;
const NO_OPTIONS: SendOptions = {};

/** Which contracts each call takes. */
const KINDS = {
  'publish()': ['event'],
  'send()': ['command'],
  'request()': ['command', 'query'],
  'emit()': ['event', 'command'],
  'provision()': ['event', 'command', 'query'],
  'on()': ['event'],
  'handle()': ['command', 'query'],
};

/** Refuses what the types would have: a contract of the wrong kind for the call, or none at all. */
export function checkKind(call: keyof typeof KINDS, contract: Contract): void {
  const kinds = KINDS[call];
  if (kinds.includes(contract?.kind)) return;
  const given = contract?.kind ? `, and "${contract.name}" is from ${contract.kind}()` : '';
  refuse(`Invalid ${call}`, [`it takes a contract from ${kinds.join('() or ')}()${given}`]);
}

/** Everything that leaves a service: events, commands, requests and handlers' outputs. */
export class Sender {
  /** Publishes through the service's publish middleware. */
  readonly publish: Publish;
  readonly #connection: Connection;
  readonly #encoding: Encoding;
  readonly #requester: Requester;
  #sending = 0;
  #closing: Deferred<void> | undefined;

  constructor(connection: Connection, encoding: Encoding, chain: readonly PublishMiddleware[]) {
    this.#connection = connection;
    this.#encoding = encoding;
    this.#requester = new Requester(connection);
    this.publish = compose<Publish>(chain, (topic, messages, options) => {
      const confirmed = connection.publish(topic, messages, options);
      if (topic !== this.#requester.inbox) return confirmed;
      // A reply to this very service must not lose the race with its stop on the way back.
      return confirmed.then(() => {
        for (const reply of messages) this.#requester.accept(reply);
      });
    });
  }

  async send(
    call: 'publish()' | 'send()',
    contract: Contract,
    data: unknown,
    options = NO_OPTIONS,
  ): Promise<void> {
    this.#assertOpen();
    checkKind(call, contract);
    if (options !== NO_OPTIONS) checkOptions(call, options, sendRules);
    this.#sending++;
    try {
      const origin = { inherited: scope.getStore() };
      const message = await this.#encoding.toMessage(contract, data, options, origin);
      await this.prepare(contract);
      await this.#dispatch(contract, message);
    } finally {
      if (--this.#sending === 0) this.#closing?.resolve();
    }
  }

  async request(
    contract: RequestContract,
    data: unknown,
    options: RequestOptions = NO_OPTIONS,
  ): Promise<unknown> {
    this.#assertOpen();
    checkKind('request()', contract);
    if (options !== NO_OPTIONS) checkOptions('request()', options, requestRules);
    const reply = await this.#requester.request({
      name: contract.name,
      timeout: options.timeout ?? REQUEST_TIMEOUT,
      signal: options.signal,
      send: async (request, ready) => {
        const origin = { inherited: scope.getStore(), request };
        const message = await this.#encoding.toMessage(contract, data, options, origin);
        await this.prepare(contract);
        if (await ready()) await this.#dispatch(contract, message);
      },
    });
    try {
      return contract.reply && (await this.#encoding.fromReply(contract, contract.reply, reply));
    } catch (error) {
      throw new CommandFailedError(toError(error).message, { cause: error });
    }
  }

  /** Makes a handler's output, and checks it against the broker's limits at once. */
  output(
    contract: Contract,
    data: unknown,
    options: SendOptions,
    origin: Origin,
  ): Awaitable<AddressedMessage> {
    return andThen(this.#encoding.toMessage(contract, data, options, origin), (message) => {
      this.#connection.check(contract.topic, message);
      this.#checkHeadroom(contract.topic, message);
      return { topic: contract.topic, message };
    });
  }

  /** Throws if the broker would refuse the output. */
  assertPublishable({ topic, message, options }: AddressedMessage): void {
    this.#connection.check(topic, message, options);
  }

  /** Resolves once the contract can be sent. A command's queue is made first, so none is dropped. */
  prepare({ kind, topic, name }: Contract): Promise<unknown> {
    return kind === 'command' ? this.#connection.ensureGroup(topic, name) : this.#connection.open();
  }

  /** The state of the reply subscription, once there is one. */
  health(): SubscriptionHealth | undefined {
    return this.#requester.health();
  }

  /** Refuses new work, fails waiting requests, and waits for the sends under way. */
  async close(timeout: number): Promise<void> {
    this.#closing = deferred();
    if (this.#sending === 0) this.#closing.resolve();
    await Promise.all([
      within(timeout, this.#closing.promise, ignore),
      this.#requester.close(timeout),
    ]);
  }

  #dispatch({ kind, topic }: Contract, message: Message): Promise<void> {
    if (kind === 'query') return this.publish(topic, [message], TRANSIENT);
    this.#checkHeadroom(topic, message);
    return this.publish(topic, [message]);
  }

  #checkHeadroom(topic: string, message: Message): void {
    const { transport } = this.#connection;
    if (transport) checkHeadroom(transport, topic, message);
  }

  #assertOpen(): void {
    if (this.#closing) throw new ClosedError('The service has stopped');
  }
}
