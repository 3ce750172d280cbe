import { z } from 'zod';

/** How many publishes await their confirmation, or deliveries their ack, at any time. */
export const IN_FLIGHT = 64;

/** Every contender checks each order against this, on sending and on receipt. */
export const Order = z.object({ id: z.string(), cents: z.number(), note: z.string() });
export type Order = z.infer<typeof Order>;

const NOTE = 'x'.repeat(159);

/** An order whose JSON has 200 bytes. */
export function order(index: number): Order {
  return { id: `o-${String(index).padStart(7, '0')}`, cents: 1200, note: NOTE };
}

/** One way to move orders through a broker. */
export interface Contender {
  /** Resolves once the broker has confirmed `count` orders. */
  publish(count: number): Promise<void>;
  /** Passes `count` orders to `handle`, and resolves once the broker has all the acks. */
  consume(count: number, handle: (order: Order) => void): Promise<void>;
}

/** Connects a contender, with a topic of its own. */
export type Open = (url: string, topic: string) => Promise<Contender>;

/** Messages per second. */
export interface Rates {
  readonly publish: number;
  readonly consume: number;
}

/** How many transactions write to an outbox at once, and how many orders each writes. */
export const WRITERS = 8;
export const ORDERS_PER_TRANSACTION = 10;

/** Calls `write` with runs of `size` orders, `lanes` calls at a time, until there have been `count`. */
export async function inRuns(
  count: number,
  { size, lanes }: { size: number; lanes: number },
  write: (orders: Order[]) => Promise<unknown>,
): Promise<void> {
  let next = 0;
  const lane = async (): Promise<void> => {
    while (next < count) {
      await write(Array.from({ length: Math.min(size, count - next) }, () => order(next++)));
    }
  };
  await Promise.all(Array.from({ length: lanes }, lane));
}
