import { inRuns, type Open, ORDERS_PER_TRANSACTION, Order, WRITERS } from '../workload.js';
import { openQueue } from './pg-queue.js';

/** An insert per order inside the writer's transaction, and one relay that takes 1,000 at a time. */
export const open: Open = async (url, topic) => {
  const { table, transaction, drain } = await openQueue(url, topic);
  const insert = `INSERT INTO ${table} (payload) VALUES ($1)`;
  return {
    publish: (count) =>
      inRuns(count, { size: ORDERS_PER_TRANSACTION, lanes: WRITERS }, (orders) =>
        transaction(async (tx) => {
          for (const order of orders) await tx.query(insert, [JSON.stringify(Order.parse(order))]);
        }),
      ),
    consume: (_, handle) => drain(1000, handle),
  };
};
