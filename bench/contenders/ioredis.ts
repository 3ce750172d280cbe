import { Redis } from 'ioredis';
import { IN_FLIGHT, type Open, Order, order } from '../workload.js';

/** Two half-size pipelines overlap the client's work with the server's, and beat one full one. */
const LANES = 2;
const BATCH = IN_FLIGHT / LANES;

type ReadReply = [[stream: string, entries: [id: string, fields: string[]][]]] | null;

/** Pipelined XADDs of the payload alone, and one XACK per read, sent along with the next read. */
export const open: Open = async (url, topic) => {
  const clients = Array.from({ length: LANES }, () => new Redis(url, { protocol: 2 }));
  await Promise.all(clients.map((client) => client.ping()));
  await clients[0]?.xgroup('CREATE', topic, 'bench', '0', 'MKSTREAM');

  return {
    async publish(count) {
      let next = 0;
      const lane = async (client: Redis): Promise<void> => {
        while (next < count) {
          const pipeline = client.pipeline();
          for (const end = Math.min(next + BATCH, count); next < end; next++) {
            pipeline.xadd(topic, '*', 'payload', JSON.stringify(Order.parse(order(next))));
          }
          for (const [error] of (await pipeline.exec()) ?? []) if (error) throw error;
        }
      };
      await Promise.all(clients.map(lane));
    },
    async consume(_, handle) {
      const lane = async (client: Redis, index: number): Promise<void> => {
        const args = ['GROUP', 'bench', `lane-${index}`, 'COUNT', BATCH, 'STREAMS', topic, '>'];
        let acked: Promise<unknown> | undefined;
        for (;;) {
          const [reply] = await Promise.all([client.call('xreadgroup', args), acked]);
          const entries = (reply as ReadReply)?.[0][1];
          if (!entries) return;
          for (const [, fields] of entries) handle(Order.parse(JSON.parse(fields[1] as string)));
          acked = client.xack(topic, 'bench', ...entries.map(([id]) => id));
        }
      };
      await Promise.all(clients.map(lane));
    },
  };
};
