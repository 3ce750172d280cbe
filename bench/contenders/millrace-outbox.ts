import { createService, event, type PublishMiddleware } from 'millrace';
import { inRuns, type Open, ORDERS_PER_TRANSACTION, Order, WRITERS } from '../workload.js';

/** Writes with `tx`, then lets a relay drain the backlog. As for raw pg, no broker takes part. */
export const open: Open = async (database, topic) => {
  const Placed = event(topic, Order);
  const options = { name: topic, transport: 'memory:', database };
  const writer = createService({ ...options, outbox: { relay: false } });
  await writer.start();

  return {
    publish: (count) =>
      inRuns(count, { size: ORDERS_PER_TRANSACTION, lanes: WRITERS }, (orders) =>
        writer.transaction(async (tx) => {
          for (const order of orders) await writer.publish(Placed, order, { tx });
        }),
      ),
    consume: (count, handle) =>
      new Promise((resolve, reject) => {
        let left = count;
        const sink: PublishMiddleware = () => async (_, messages) => {
          for (const { payload } of messages) handle(Order.parse(JSON.parse(`${payload}`)));
          left -= messages.length;
          if (left === 0) resolve(relay.stop());
        };
        const relay = createService({ ...options, publishMiddleware: [sink] });
        relay.start().catch(reject);
      }),
  };
};
