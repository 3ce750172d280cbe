import type {
  CommandContract,
  Contract,
  DataOf,
  EventContract,
  RequestContract,
} from '../contracts/contract.js';
import type { Awaitable } from '../core/awaitable.js';
import type { Health, Registration } from '../core/router/router.js';
import type { Context } from './context.js';
import type {
  EventHandlerOptions,
  HandlerOptions,
  RequestOptions,
  SendOptions,
} from './options.js';

/** Typed handlers and senders on one transport. Make one with `createService`. */
export interface Service extends AsyncDisposable {
  readonly name: string;

  /**
   * Handles one or several events. Of all the processes of this service, one gets each event. On a
   * service that is running the handler starts at once.
   */
  on<Event extends EventContract>(
    events: Event | readonly Event[],
    handler: (data: DataOf<Event>, ctx: Context<Event['name']>) => unknown,
    options?: EventHandlerOptions,
  ): Registration;

  /** Handles a command or a query. What the handler returns is the reply. */
  handle<Data, Reply>(
    contract: RequestContract<unknown, Data, Reply>,
    handler: (data: NoInfer<Data>, ctx: Context) => Awaitable<NoInfer<Reply>>,
    options?: HandlerOptions,
  ): Registration;

  /** Resolves once the broker has confirmed the event. */
  publish<Input>(
    event: EventContract<Input>,
    data: NoInfer<Input>,
    options?: SendOptions,
  ): Promise<void>;

  /** Resolves once the broker has confirmed the command, without waiting for its handler. */
  send<Input>(
    command: CommandContract<Input>,
    data: NoInfer<Input>,
    options?: SendOptions,
  ): Promise<void>;

  /**
   * Sends a command or query, and resolves to its reply. Rejects with the handler's `RejectedError`,
   * with `CommandFailedError`, or with `ReplyTimeoutError`.
   */
  request<Input, Reply>(
    contract: RequestContract<Input, unknown, unknown, Reply>,
    data: NoInfer<Input>,
    options?: RequestOptions,
  ): Promise<Reply>;

  /**
   * Creates what the handlers and the poison topic need on the broker, ahead of a deploy, without
   * taking a message. Name the contracts that the service only sends or emits, to include them.
   */
  provision(contracts?: readonly Contract[]): Promise<void>;

  /** Connects, and resolves when every subscription is live. After a failure it can be retried. */
  start(): Promise<void>;

  /**
   * Stops intake, lets running handlers finish and publish, flushes, and closes what the service
   * opened. Requests that still wait then fail with `ClosedError`. It cannot be started again.
   */
  stop(): Promise<void>;

  /** Starts, waits for SIGTERM, SIGINT or `stop()`, and resolves once stopped. */
  run(): Promise<void>;

  /** The state of every handler, as its consume loop sees it, without a call to the broker. */
  health(): Health;
}
