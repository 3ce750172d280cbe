import assert from 'node:assert/strict';
import type { Message } from '../../core/message.js';
import type { Delivery } from '../../core/transport.js';
import { type Behaviour, idsOf, numbered } from '../rig.js';

function times<T>(count: number, make: (at: number) => Promise<T>): Promise<T[]> {
  return Promise.all(Array.from({ length: count }, (_, at) => make(at)));
}

/** Nothing is lost or reordered when much happens at once. */
export const loadBehaviours: Behaviour[] = [
  {
    name: 'loses nothing between 20 publishers and 5 subscribers at once',
    async run(rig) {
      const members = await times(5, () => rig.listen());
      const senders = await times(4, () => rig.connect());
      const batches = await times(20, async (at) => {
        const messages = numbered(50, `p${at}-`);
        for (const message of messages) await senders[at % 4]?.publish(rig.topic, message);
        return messages;
      });
      await rig.untilReceived(batches.flat(), ...members);
    },
  },
  {
    name: 'serves 10 topics at once, with no crossover',
    async run(rig) {
      await times(10, async (at) => {
        const topic = `${rig.topic}.${at}`;
        const messages = numbered(50, `t${at}-`);
        await rig.seed(messages, topic);
        const listener = await rig.listen({ topic });
        await rig.untilReceived(messages, listener);
        assert.equal(listener.deliveries.length, 50);
      });
    },
  },
  {
    name: 'keeps the order of each key, also for publishes that are not awaited',
    needs: ['ordered'],
    async run(rig) {
      const keyOf = (at: number): string => `key-${at % 16}`;
      const messages = numbered(1000, '', keyOf);
      await rig.seed(messages.slice(0, 500));
      await Promise.all(messages.slice(500).map((each) => rig.transport.publish(rig.topic, each)));
      const listener = await rig.listen();
      await rig.untilReceived(messages, listener);
      const last = new Map<string, number>();
      for (const at of idsOf(listener).map(Number)) {
        assert.ok(at > (last.get(keyOf(at)) ?? -1), `message ${at} came out of order`);
        last.set(keyOf(at), at);
      }
    },
  },
  {
    name: 'gives the messages of one key to one member at a time, in order',
    needs: ['partitioned'],
    async run(rig) {
      const arrivals: { member: number; delivery: Delivery }[] = [];
      const keyOf = ({ message }: Delivery) => message.metadata.partition_key;
      let overlaps = 0;
      const members = await times(3, async (member) =>
        rig.listen({
          transport: await rig.connect(),
          async onDelivery(delivery) {
            const others = arrivals.filter(
              (each) => each.member !== member && each.delivery.active,
            );
            if (others.some((each) => keyOf(each.delivery) === keyOf(delivery))) overlaps++;
            arrivals.push({ member, delivery });
            await rig.quiet(5);
            await delivery.ack();
          },
        }),
      );
      const messages = numbered(320, 'm', (at) => `key-${at % 16}`);
      await rig.transport.publish(rig.topic, messages);
      await rig.untilReceived(messages, ...members);
      assert.equal(overlaps, 0, 'two members held one key at once');
      const arrived = arrivals.map(({ delivery }) => delivery.message);
      for (const key of new Set(messages.map(({ metadata }) => metadata.partition_key))) {
        const idsWithKey = (all: readonly Message[]) =>
          all.filter(({ metadata }) => metadata.partition_key === key).map(({ id }) => id);
        assert.deepEqual([...new Set(idsWithKey(arrived))], idsWithKey(messages));
      }
    },
  },
  {
    name: 'goes on where the last subscriber stopped, five times over',
    async run(rig) {
      const messages = numbered(250);
      await rig.seed(messages);
      const acked: string[] = [];
      for (let round = 1; round <= 5; round++) {
        const transport = await rig.connect();
        const onDelivery = (delivery: Delivery): void => {
          if (acked.length >= round * 50) return;
          acked.push(delivery.message.id);
          void delivery.ack();
        };
        await rig.listen({ transport, onDelivery });
        await rig.until(`round ${round}`, () => acked.length === round * 50);
        await transport.close();
      }
      assert.deepEqual(acked.sort(), messages.map(({ id }) => id).sort());
    },
  },
  {
    name: 'delivers everything after three subscribers that only failed',
    async run(rig) {
      const messages = numbered(50);
      await rig.seed(messages);
      for (let round = 0; round < 3; round++) {
        const failing = await rig.listen({ onDelivery: (delivery) => delivery.retry(0) });
        await rig.nth(100, failing);
        await failing.subscription.close();
      }
      await rig.untilReceived(messages, await rig.listen());
    },
  },
];
