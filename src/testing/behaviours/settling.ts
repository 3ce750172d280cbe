import assert from 'node:assert/strict';
import { type Behaviour, hold, idsOf, numbered } from '../rig.js';

/** A delivery ends once, in one of three ways, and is held until then. */
export const settlingBehaviours: Behaviour[] = [
  {
    name: 'does not deliver an acked message again',
    async run(rig) {
      const messages = numbered(20);
      await rig.seed(messages);
      const first = await rig.listen();
      await rig.untilReceived(messages, first);
      await first.subscription.close();

      const later = numbered(1, 'later');
      const second = await rig.listen();
      await rig.transport.publish(rig.topic, later);
      await rig.untilReceived(later, second);
      await rig.quiet(rig.harness.lease * 1.5);
      assert.equal(first.deliveries.length, 20);
      assert.deepEqual(idsOf(second), ['later0']);
    },
  },
  {
    name: 'delivers a retried message again as the next attempt, and never early',
    async run(rig) {
      await rig.seed(numbered(1));
      const listener = await rig.listen({ onDelivery: hold });
      const first = await rig.nth(1, listener);
      const retriedAt = performance.now();
      await first.retry(700);
      const second = await rig.nth(2, listener);
      assert.ok(performance.now() - retriedAt >= 700, 'the retry came early');
      await second.retry(0, 7);
      const third = await rig.nth(3, listener);
      assert.deepEqual([first.attempt, second.attempt, third.attempt], [1, 2, 7]);
      assert.deepEqual([first.abandoned, second.abandoned, third.abandoned], [false, false, false]);
    },
  },
  {
    name: 'goes on with other messages while one waits for its retry',
    async run(rig) {
      await rig.seed(numbered(1, 'waiting'));
      const listener = await rig.listen({
        prefetch: 2,
        onDelivery: (each) => (each.message.id === 'waiting0' ? each.retry(600_000) : each.ack()),
      });
      await rig.nth(1, listener);
      const others = numbered(20);
      await rig.transport.publish(rig.topic, others);
      await rig.untilReceived(others, listener);
      assert.equal(listener.deliveries.length, 21);
    },
  },
  {
    name: 'keeps a waiting retry, its time and its attempt for the next subscriber',
    async run(rig) {
      await rig.seed(numbered(1));
      const transport = await rig.connect();
      const delivery = await rig.nth(1, await rig.listen({ transport, onDelivery: hold }));
      const retriedAt = performance.now();
      await delivery.retry(1500, 4);
      await transport.close();
      const again = await rig.nth(1, await rig.listen());
      assert.ok(performance.now() - retriedAt >= 1500, 'the retry came early');
      assert.deepEqual([again.attempt, again.abandoned], [4, false]);
    },
  },
  {
    name: 'delivers a released message again at no cost in attempts',
    async run(rig) {
      await rig.seed(numbered(1));
      const listener = await rig.listen({ onDelivery: hold });
      for (const count of [1, 2, 3]) await (await rig.nth(count, listener)).release();
      await rig.nth(4, listener);
      await listener.subscription.close();
      const next = await rig.nth(1, await rig.listen());
      for (const { attempt, abandoned } of [...listener.deliveries, next]) {
        assert.deepEqual({ attempt, abandoned }, { attempt: 1, abandoned: false });
      }
    },
  },
  {
    name: 'lets the first settlement win, and aborts the signal then',
    async run(rig) {
      await rig.seed(numbered(1));
      const listener = await rig.listen({ onDelivery: hold });
      const delivery = await rig.nth(1, listener);
      assert.deepEqual([delivery.active, delivery.signal.aborted], [true, false]);
      await Promise.all([delivery.ack(), delivery.release(), delivery.retry(0), delivery.ack()]);
      assert.deepEqual([delivery.active, delivery.signal.aborted], [false, true]);
      await rig.transport.publish(rig.topic, numbered(1, 'later'));
      await rig.nth(2, listener);
      await rig.quiet();
      assert.deepEqual(idsOf(listener), ['m0', 'later0']);
    },
  },
  {
    name: 'holds back what is past the prefetch until there is room',
    async run(rig) {
      await rig.seed(numbered(10));
      const listener = await rig.listen({ prefetch: 1, onDelivery: hold });
      const first = await rig.nth(1, listener);
      await rig.quiet();
      assert.equal(listener.deliveries.length, 1);
      await first.ack();
      await rig.nth(2, listener);
      listener.subscription.setPrefetch(4);
      await rig.nth(5, listener);
      await rig.quiet();
      assert.equal(listener.deliveries.length, 5);
    },
  },
  {
    name: 'keeps a message that is held for three leases from every other member',
    async run(rig) {
      await rig.seed(numbered(1));
      const holder = await rig.listen({ onDelivery: hold });
      const other = await rig.connect();
      const delivery = await rig.nth(1, holder);
      // A member that joins may take partitions away; that is no matter of leases.
      const rivals = other.capabilities.partitioned ? [] : [await rig.listen({ transport: other })];
      await rig.quiet(rig.harness.lease * 3.2);
      assert.equal(delivery.active, true);
      await delivery.ack();
      await rig.quiet();
      assert.deepEqual(idsOf(holder, ...rivals), ['m0']);
    },
  },
  {
    name: "gives a killed consumer's messages to another",
    needs: ['durable'],
    uses: 'abandon',
    async run(rig) {
      const messages = numbered(5);
      await rig.seed(messages);
      await rig.harness.abandon?.(rig.topic, rig.group, messages.length);
      const heir = await rig.listen();
      await rig.untilReceived(messages, heir);
      if (!rig.transport.capabilities.countsDeliveries) return;
      for (const { attempt, abandoned } of heir.deliveries) {
        assert.deepEqual({ attempt, abandoned }, { attempt: 2, abandoned: true });
      }
    },
  },
];
