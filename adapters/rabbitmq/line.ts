import type { ConfirmChannel } from 'amqplib';
import { deferred, ignore } from '../../src/core/time.js';

/** A channel that knows whether it is open, and why not. None of its events can end the process. */
export class Line {
  readonly channel: ConfirmChannel;
  /** Resolves once the channel has closed, for any reason. */
  readonly closed: Promise<void>;
  isOpen = true;
  /** What the broker closed it with. */
  error: Error | undefined;
  /** How many messages the broker has sent back as unroutable. */
  returns = 0;

  constructor(channel: ConfirmChannel) {
    const closed = deferred();
    this.channel = channel;
    this.closed = closed.promise;
    channel.on('return', () => this.returns++);
    channel.on('error', (error) => {
      this.error ??= error;
    });
    channel.on('handler-error', (error) => {
      this.error ??= error;
      void this.close();
    });
    channel.on('close', () => {
      this.isOpen = false;
      closed.resolve();
    });
  }

  /** Never rejects. The broker has taken all that was sent before, once this resolves. */
  close(): Promise<void> {
    if (this.isOpen) this.channel.close().catch(ignore);
    this.isOpen = false;
    return this.closed;
  }
}
