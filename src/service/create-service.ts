import type { Contract } from '../contracts/contract.js';
import { resolveLogger } from '../core/logger.js';
import { CLOSE_GRACE } from '../core/router/consumer.js';
import { DEFAULT_SHUTDOWN_TIMEOUT, type Health, Router } from '../core/router/router.js';
import { deferred } from '../core/time.js';
import { Connection } from './connection.js';
import { Encoding } from './encoding.js';
import { checkServiceOptions, type ServiceOptions } from './options.js';
import { provision } from './provision.js';
import { Registry } from './registry.js';
import { checkKind, Sender } from './sender.js';
import type { Service } from './service.js';
import { holdUntilSignal } from './signals.js';
import { KnownNames, type UserHandler } from './typed-handler.js';

/**
 * Makes a service. It checks its configuration at once, and connects on `start()` or first use.
 *
 * @example
 * const app = createService({ name: 'billing', transport: 'redis://localhost' });
 * app.on(OrderPlaced, async (order, ctx) => ctx.emit(InvoiceIssued, { orderId: order.id }));
 * await app.run();
 */
export function createService(options: ServiceOptions): Service {
  checkServiceOptions(options);
  const { name, shutdownTimeout = DEFAULT_SHUTDOWN_TIMEOUT, publishMiddleware = [] } = options;
  const logger = resolveLogger(options.logger).child({ service: name });
  const connection = new Connection(options, logger);
  const encoding = new Encoding(options.limits);
  const sender = new Sender(connection, encoding, publishMiddleware);
  const router = new Router({ logger, shutdownTimeout });
  const tools = { service: name, encoding, sender, names: new KnownNames() };
  const registry = new Registry(options, router, connection, tools);
  const stopping = deferred();
  let stopped: Promise<void> | undefined;

  async function start(): Promise<void> {
    await connection.open();
    await router.start();
  }

  function stop(): Promise<void> {
    stopping.resolve();
    stopped ??= drain();
    return stopped;
  }

  /** Sending stays open until the handlers are done, since they may need it to finish. */
  async function drain(): Promise<void> {
    const deadline = performance.now() + shutdownTimeout;
    const timeLeft = (): number => Math.max(deadline - performance.now(), CLOSE_GRACE);
    await router.stop();
    await sender.close(timeLeft());
    await connection.close(timeLeft());
  }

  async function run(): Promise<void> {
    const { released, release } = holdUntilSignal();
    void stopping.promise.then(release);
    try {
      await Promise.race([start().then(() => released), released]);
    } finally {
      await stop();
    }
  }

  function health(): Health {
    const { status, handlers } = router.health();
    const isDeaf = status === 'up' && sender.health()?.state === 'reconnecting';
    return { status: isDeaf ? 'degraded' : status, handlers };
  }

  return {
    name,
    on(events, handler, handlerOptions) {
      const contracts = [events].flat() as Contract[];
      for (const contract of contracts) checkKind('on()', contract);
      return registry.add(contracts, handler as UserHandler, handlerOptions);
    },
    handle(contract, handler, handlerOptions) {
      checkKind('handle()', contract);
      return registry.add([contract], handler as UserHandler, handlerOptions);
    },
    publish: (event, data, sendOptions) => sender.send('publish()', event, data, sendOptions),
    send: (command, data, sendOptions) => sender.send('send()', command, data, sendOptions),
    request: sender.request.bind(sender) as Service['request'],
    provision: (contracts = []) => provision(connection, name, registry.claims, contracts),
    start,
    stop,
    run,
    health,
    [Symbol.asyncDispose]: stop,
  };
}
