import type { Contract, RequestContract } from '../contracts/contract.js';
import { toError, UnprocessableError } from '../core/errors.js';
import { ulid } from '../core/ids.js';
import type { Logger } from '../core/logger.js';
import { Keys, type Message } from '../core/message.js';
import { internalsOf } from '../core/router/context.js';
import type { AddressedMessage, Handler } from '../core/router/handler.js';
import { ignore } from '../core/time.js';
import { type Caller, callerOf, resultReply } from '../request-reply/wire.js';
import { AttemptContext, type Context } from './context.js';
import { type Encoding, keyOf } from './encoding.js';
import type { Sender } from './sender.js';

/** A sender of ever new names must not fill the memory or the log. */
const MOST_NAMES = 10_000;

/** A user's handler, without its types. */
export type UserHandler = (data: unknown, ctx: Context) => unknown;

/** The wire names that a service handles or has warned about. */
export class KnownNames {
  readonly #names = new Set<string>();

  add({ wireName }: Contract): void {
    this.#names.add(wireName);
  }

  warnOnce(name: string, expected: readonly Contract[], logger: Logger): void {
    const shown = name.slice(0, 255);
    if (this.#names.has(shown) || this.#names.size >= MOST_NAMES) return;
    this.#names.add(shown);
    logger.warn(
      { messageName: shown, expected: expected.map(({ wireName }) => wireName) },
      'Skipping messages with a name that this service does not handle; if it should, set wireName',
    );
  }
}

/** What a service lends to each of its handlers. */
export interface Tools {
  /** The service's name. */
  readonly service: string;
  readonly encoding: Encoding;
  readonly sender: Sender;
  readonly names: KnownNames;
}

/** Stands between the router's raw messages and a user's handler of typed data. */
export class TypedHandler {
  readonly #contracts: readonly Contract[];
  readonly #handler: UserHandler;
  readonly #tools: Tools;

  constructor(contracts: readonly Contract[], handler: UserHandler, tools: Tools) {
    this.#contracts = contracts;
    this.#handler = handler;
    this.#tools = tools;
  }

  readonly handle: Handler = async (message, base) => {
    const { encoding, names } = this.#tools;
    const contract = this.#contractOf(message, base.topic);
    if (!contract) {
      const name = message.metadata[Keys.name];
      if (name) return names.warnOnce(name, this.#contracts, base.logger);
      throw new UnprocessableError(
        'The message needs a name in its metadata: several contracts fit',
      );
    }

    let data: unknown;
    try {
      data = encoding.fromMessage(contract, message);
      if (data instanceof Promise) data = await data;
    } catch (error) {
      throw unprocessable(error);
    }

    const ctx = new AttemptContext(internalsOf(base), this.#tools, contract.name, message);
    const handler = this.#handler;
    let result: unknown;
    try {
      result = await handler(data, ctx);
    } finally {
      ctx.end();
    }

    const emitted = ctx.outputs();
    const outputs = emitted instanceof Promise ? await emitted : emitted;
    const caller = contract.kind === 'event' ? undefined : callerOf(message);
    if (caller) outputs.push(await this.#reply(contract as RequestContract, caller, result));
    return outputs.length > 0 ? outputs : undefined;
  };

  /** The key that the sender set, or for a message from another client, the one in its data. */
  readonly key = (message: Message, topic: string): string | undefined => {
    const given = message.metadata[Keys.partitionKey];
    if (given) return given;
    const contract = this.#contractOf(message, topic);
    if (!contract?.key) return undefined;
    let data: unknown;
    try {
      data = this.#tools.encoding.fromMessage(contract, message);
    } catch {
      // It fails again in `handle`, and is poisoned from there.
      return undefined;
    }
    if (!(data instanceof Promise)) return keyOf(contract, data);
    data.catch(ignore);
    return undefined;
  };

  #contractOf({ metadata }: Message, topic: string): Contract | undefined {
    const name = metadata[Keys.name];
    if (name) return this.#contracts.find((each) => each.wireName === name && each.topic === topic);
    const candidates = this.#contracts.filter((each) => each.topic === topic);
    return candidates.length === 1 ? candidates[0] : undefined;
  }

  /** The handler has done its work, so a reply that is invalid must not make it run again. */
  async #reply(
    contract: RequestContract,
    caller: Caller,
    result: unknown,
  ): Promise<AddressedMessage> {
    if (!contract.reply) return resultReply(caller);
    const id = ulid();
    try {
      const encoded = await this.#tools.encoding.toReply(contract, contract.reply, result, id);
      const reply = resultReply(caller, id, encoded.payload, encoded.metadata);
      this.#tools.sender.assertPublishable(reply);
      return reply;
    } catch (error) {
      throw unprocessable(error);
    }
  }
}

function unprocessable(cause: unknown): Error {
  return new UnprocessableError(toError(cause).message, { cause });
}
