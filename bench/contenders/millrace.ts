import { createService, event } from 'millrace';
import { IN_FLIGHT, type Open, Order, order } from '../workload.js';

/** The Service with its default middleware and a Zod contract. */
export const open: Open = async (url, topic) => {
  const Placed = event(topic, Order);
  const app = createService({ name: 'bench', transport: url });
  await app.start();

  return {
    async publish(count) {
      let next = 0;
      const publisher = async (): Promise<void> => {
        while (next < count) await app.publish(Placed, order(next++));
      };
      await Promise.all(Array.from({ length: IN_FLIGHT }, publisher));
    },
    consume: (count, handle) =>
      new Promise((resolve) => {
        let left = count;
        // The default concurrency of 16 holds four times as many deliveries: IN_FLIGHT.
        const handler = app.on(Placed, (data) => {
          handle(data);
          if (--left === 0) setImmediate(() => resolve(handler.stop()));
        });
      }),
  };
};
