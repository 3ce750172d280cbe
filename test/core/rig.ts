import { createMessage } from 'millrace';
import { poison, retry } from 'millrace/middleware';
import { collect, openTransport, recordingLogger, testRouter, until } from '../support/helpers.js';

export const range = (count) => Array.from({ length: count }, (_, n) => n);

export const keyed = (id, key) => createMessage(id, { id, metadata: { partition_key: key } });

export const quickRetry = (attempts = 3) => retry({ attempts, minDelay: 1, maxDelay: 2 });

export const fail = () => {
  throw new Error('boom');
};

/** A router on its own memory broker. Handlers read `in` and write `out`; settlements are recorded. */
export async function rig(options = {}) {
  const transport = await openTransport();
  const logger = recordingLogger();
  const router = testRouter({ logger, ...options });
  const settled = [];
  const watched = (delivery) => {
    for (const how of ['ack', 'retry', 'release']) {
      const settle = delivery[how].bind(delivery);
      delivery[how] = (...args) => {
        if (delivery.active) settled.push({ how, id: delivery.message.id, args });
        return settle(...args);
      };
    }
    return delivery;
  };
  const subscriber = {
    subscribe: (topic, onDelivery, given) =>
      transport.subscribe(topic, (delivery) => onDelivery(watched(delivery)), given),
  };
  const defaults = { name: 'h', topic: 'in', group: 'g', publishTopic: 'out' };
  const add = (handler, config = {}) =>
    router.addHandler({ ...defaults, subscriber, publisher: transport, handler, ...config });
  const ids = (how) => settled.filter((each) => each.how === how).map(({ id }) => id);
  const asMessage = (id) => (typeof id === 'object' ? id : createMessage(`${id}`, { id: `${id}` }));
  return {
    transport,
    router,
    add,
    settled,
    ids,
    lines: logger.lines,
    outputs: await collect(transport, 'out'),
    poisoned: await collect(transport, 'poison'),
    poison: poison({ publisher: transport, topic: 'poison' }),
    send: (...messages) => transport.publish('in', messages.map(asMessage)),
    acked: (count) => until(() => ids('ack').length >= count, 10_000),
    run(handler, config = {}) {
      add(handler, config);
      return router.start();
    },
  };
}
