import type { Message } from '../core/message.js';
import type { Subscription } from '../core/transport.js';

/**
 * How replies get back to their callers. Requests always travel on the service's transport. Each
 * service needs a backend of its own, of the same kind as its peers'.
 */
export interface ReplyBackend {
  /** Where this service's replies go. It travels in each request's `reply_to` metadata. */
  readonly address: string;
  /** Starts receiving at `address`, and resolves once no reply can be missed. */
  listen(onReply: (reply: Message) => void): Promise<Pick<Subscription, 'health' | 'close'>>;
  /** Whether a request's `reply_to` is an address of this backend. Any sender can set it. */
  accepts(address: string): boolean;
  /** Resolves once the reply is on its way, also if its caller has gone. Else the request is not acked. */
  send(address: string, reply: Message): Promise<void>;
  /** Throws what `send` would refuse the reply with, such as for its size. */
  check?(address: string, reply: Message): void;
}
