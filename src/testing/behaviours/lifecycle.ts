import assert from 'node:assert/strict';
import { ClosedError, TransportError } from '../../core/errors.js';
import type { Message } from '../../core/message.js';
import { type Behaviour, hold, idsOf, numbered } from '../rig.js';

/** Stopping, closing and outages. */
export const lifecycleBehaviours: Behaviour[] = [
  {
    name: 'releases what is unsettled when a subscription closes',
    async run(rig) {
      const messages = numbered(20);
      await rig.seed(messages);
      const first = await rig.listen({ prefetch: 5, onDelivery: hold });
      await rig.nth(5, first);
      assert.deepEqual(first.subscription.health(), { state: 'live' });
      await first.subscription.close();
      assert.deepEqual(first.subscription.health(), { state: 'stopped' });
      assert.ok(first.deliveries.every(({ active, signal }) => !active && signal.aborted));

      const second = await rig.listen();
      await rig.untilReceived(messages, second);
      assert.ok(
        second.deliveries.every(({ attempt }) => attempt === 1),
        'closing cost an attempt',
      );
      assert.equal(first.deliveries.length, 5);
    },
  },
  {
    name: 'takes nothing new once intake has stopped, and still settles what it holds',
    async run(rig) {
      await rig.seed(numbered(1, 'held'));
      const first = await rig.listen({ onDelivery: hold });
      const delivery = await rig.nth(1, first);
      first.subscription.stopIntake();
      const later = numbered(5);
      await rig.transport.publish(rig.topic, later);
      await rig.quiet(rig.harness.lease * 1.5);
      assert.equal(delivery.active, true);
      await delivery.ack();
      await first.subscription.close();

      const second = await rig.listen();
      await rig.untilReceived(later, second);
      await rig.quiet();
      assert.deepEqual(idsOf(first), ['held0']);
      assert.equal(second.deliveries.length, 5);
    },
  },
  {
    name: 'flushes publishes on close, and refuses work afterwards',
    async run(rig) {
      await rig.transport.provision(rig.topic, { group: rig.group });
      const sender = await rig.connect();
      const messages = numbered(200);
      const publishes = messages.map((message) => sender.publish(rig.topic, message));
      await Promise.all([...publishes, sender.close(), sender.close()]);
      await assert.rejects(sender.publish(rig.topic, messages), ClosedError);
      await assert.rejects(rig.listen({ transport: sender }), ClosedError);
      await rig.untilReceived(messages, await rig.listen());
    },
  },
  {
    name: 'is unharmed by 10 clients that subscribe and close at once',
    async run(rig) {
      await Promise.all(
        Array.from({ length: 10 }, async () => {
          const transport = await rig.connect();
          await rig.listen({ transport });
          await transport.close();
        }),
      );
      const messages = numbered(50);
      await rig.transport.publish(rig.topic, messages);
      await rig.untilReceived(messages, await rig.listen());
    },
  },
  {
    name: 'loses no confirmed message over two restarts of the broker, and heals by itself',
    needs: ['durable'],
    uses: 'restart',
    async run(rig) {
      const listener = await rig.listen();
      const confirmed: Message[] = [];
      let publishing = true;
      const publishers = Promise.all(
        Array.from({ length: 10 }, async (_, publisher) => {
          for (let round = 0; publishing && round < 20_000; round++) {
            const batch = numbered(2, `${publisher}-${round}-`);
            await rig.transport.publish(rig.topic, batch).then(
              () => confirmed.push(...batch),
              (error) => assert.ok(error instanceof TransportError, error),
            );
            await rig.quiet(10);
          }
        }),
      );
      const progress = (): Promise<void> => {
        const target = confirmed.length + 200;
        return rig.until('publishing to go on', () => confirmed.length >= target);
      };
      const restarts = async (): Promise<void> => {
        for (let count = 0; count < 2; count++) {
          await progress();
          await rig.harness.restart?.();
        }
        await progress();
      };
      await Promise.all([
        publishers,
        restarts().finally(() => {
          publishing = false;
        }),
      ]);
      await rig.untilReceived(confirmed, listener);
      await rig.until('good health', () => listener.subscription.health().state === 'live');
    },
  },
];
