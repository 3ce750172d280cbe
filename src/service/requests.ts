import type { RequestContract } from '../contracts/contract.js';
import { CommandFailedError, toError } from '../core/errors.js';
import type { Message } from '../core/message.js';
import { checkOptions } from '../core/options.js';
import type { ReplyBackend } from '../request-reply/backend.js';
import { pubSubReplies } from '../request-reply/pub-sub.js';
import { type Request, Requester } from '../request-reply/requester.js';
import { errorIn } from '../request-reply/wire.js';
import type { Connection } from './connection.js';
import type { Encoding } from './encoding.js';
import { checkKind } from './kinds.js';
import {
  type RequestManyOptions,
  type RequestOptions,
  requestManyRules,
  requestRules,
} from './send-options.js';
import type { Sender } from './sender.js';

const REQUEST_TIMEOUT = 30_000;

/** A service's typed requests, and the backend that carries their replies and its own. */
export class Requests {
  readonly backend: ReplyBackend;
  readonly requester: Requester;
  readonly #sender: Sender;
  readonly #encoding: Encoding;

  constructor(
    own: ReplyBackend | undefined,
    connection: Connection,
    sender: Sender,
    encoding: Encoding,
  ) {
    const backend =
      own ??
      pubSubReplies({
        publish: (topic, messages, options) => sender.publish(topic, [messages].flat(), options),
        check: connection.check.bind(connection),
        subscribe: connection.subscribe.bind(connection),
      });
    this.#sender = sender;
    this.#encoding = encoding;
    this.requester = new Requester(backend);
    this.backend = {
      address: backend.address,
      listen: backend.listen.bind(backend),
      accepts: backend.accepts.bind(backend),
      check: backend.check?.bind(backend),
      send: async (address, reply) => {
        await backend.send(address, reply);
        // A reply to this very service must not lose the race with its stop on the way back.
        if (address === backend.address) this.requester.accept(reply);
      },
    };
  }

  async one(contract: RequestContract, data: unknown, options?: RequestOptions): Promise<unknown> {
    checkKind('request()', contract);
    if (options !== undefined) checkOptions('request()', options, requestRules);
    const reply = await this.requester.first(this.#request(contract, data, options));
    return this.#read(contract, reply);
  }

  async *many(
    contract: RequestContract,
    data: unknown,
    options: RequestManyOptions = {},
  ): AsyncGenerator<unknown, void, undefined> {
    checkKind('requestMany()', contract);
    checkOptions('requestMany()', options, requestManyRules);
    const { count = contract.kind === 'command' ? 1 : Number.POSITIVE_INFINITY, onError } = options;
    for await (const reply of this.requester.each(this.#request(contract, data, options), count)) {
      let result: unknown;
      try {
        result = await this.#read(contract, reply);
      } catch (error) {
        if (!onError) throw error;
        await onError(toError(error));
        continue;
      }
      yield result;
    }
  }

  #request(contract: RequestContract, data: unknown, options: RequestOptions = {}): Request {
    this.#sender.assertOpen();
    return {
      name: contract.name,
      timeout: options.timeout ?? REQUEST_TIMEOUT,
      signal: options.signal,
      send: (request, ready) => this.#sender.send(contract, data, options, { request, ready }),
    };
  }

  async #read(contract: RequestContract, reply: Message): Promise<unknown> {
    const failure = errorIn(reply, contract.name);
    if (failure) throw failure;
    try {
      return contract.reply && (await this.#encoding.fromReply(contract, contract.reply, reply));
    } catch (error) {
      throw new CommandFailedError(toError(error).message, { cause: error });
    }
  }
}
