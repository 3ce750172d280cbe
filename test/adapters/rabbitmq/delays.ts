import { createMessage } from 'millrace';
import { describe, expect, test } from 'vitest';
import { collect, quiet, recordingLogger, textOf, unique, until } from '../../support/helpers.js';
import { bare, hold, messages, open, queueState, range, seen } from './support.js';

/** Delayed publishing, and the relay that ends it. */
export function describeDelays(broker) {
  const connect = (options = {}) => open({ url: broker.url, ...options });
  const relayOf = (topic) => queueState(broker.url, `millrace:relay:${topic}`);
  const untilMovers = (topic, count) =>
    until(async () => (await relayOf(topic))?.consumerCount === count);

  describe('a delayed message', () => {
    test('reaches a plain client when it is due, just as an undelayed one', async () => {
      const [transport, channel, topic] = [await connect(), await bare(broker.url), unique()];
      await collect(transport, topic, {});
      const { queue } = await channel.assertQueue('', { exclusive: true });
      await channel.bindQueue(queue, topic, '');
      const got = [];
      await channel.consume(queue, (raw) => got.push({ ...raw, at: performance.now() }));
      const message = createMessage('x', { metadata: { 'content-type': 'text/plain' } });
      const sentAt = performance.now();
      await transport.publish(topic, message, { delay: 400 });
      await transport.publish(topic, message);
      await until(() => got.length === 2);

      expect(got[1].at - sentAt).toBeGreaterThanOrEqual(400);
      expect(got[1].properties).toEqual(got[0].properties);
      expect(got[1].fields).toMatchObject({ exchange: topic, routingKey: '' });
    });

    test('is moved once by two movers, also when one stops meanwhile', async () => {
      const [first, second, topic] = [await connect(), await connect(), unique()];
      const received = await collect(first, topic);
      await collect(first, topic, {});
      await collect(second, topic, {});
      await untilMovers(topic, 2);
      await first.publish(topic, messages(...range(1000)), { delay: 20 });
      await until(() => received.length > 0);
      await second.close();
      await until(() => new Set(received.map(textOf)).size === 1000);
      await quiet();
      expect(received).toHaveLength(1000);
      expect(await relayOf(topic)).toMatchObject({ messageCount: 0, consumerCount: 1 });
    });

    test("is moved by a pattern's subscriber, who is told its topic on each attempt", async () => {
      const transport = await connect({ exchange: unique() });
      const { deliveries, nth } = await hold(transport, 'orders.*');
      await transport.publish('orders.eu', messages('x'), { delay: 20 });
      await (await nth(1)).retry(1);
      await nth(2);
      await transport.publish('orders.*', messages('y'), { group: 'g' });
      await nth(3);
      expect(seen(deliveries)).toEqual(['x:1', 'x:2', 'y:1']);
      expect(deliveries.map((each) => each.publishedTo)).toEqual([
        'orders.eu',
        'orders.eu',
        undefined,
      ]);
    });

    /** Leaves a command in the relay queue, and deletes the command's own queue. */
    async function orphan(topic) {
      const sender = await connect();
      await sender.provision(topic, { group: 'g', onDemand: true });
      await sender.publish(topic, messages('work'), { delay: 1 });
      await (await bare(broker.url)).deleteQueue(`${topic}_g`);
    }

    test('that is a command has its missing queue rebuilt by any subscriber', async () => {
      const [transport, topic] = [await connect(), unique()];
      await orphan(topic);
      const overheard = await collect(transport, topic, {});
      await until(() => overheard.length === 1);
      const received = await collect(transport, topic, { group: 'g' });
      await expect.poll(() => received.map(textOf)).toEqual(['work']);
    });

    test('that is a command waits for a queue that may not be rebuilt, and holds up no other', async () => {
      const [logger, topic] = [recordingLogger(), unique()];
      const transport = await connect({ provision: false, logger });
      await orphan(topic);
      const overheard = await collect(transport, topic, {});
      await until(() => logger.lines.some(({ msg }) => /waits again/.test(msg)));
      await transport.publish(topic, messages('other'), { delay: 1 });
      await expect.poll(() => overheard.map(textOf)).toEqual(['other']);
      await transport.provision(topic, { group: 'g' });
      const { deliveries, nth } = await hold(transport, topic);
      await nth(1);
      expect(seen(deliveries)).toEqual(['work:1']);
    });

    test('is refused without its relay queue, whose absence stops no subscriber', async () => {
      const [logger, topic] = [recordingLogger(), unique()];
      const transport = await connect({ provision: false, logger });
      await transport.provision(topic, { group: 'g' });
      await (await bare(broker.url)).deleteQueue(`millrace:relay:${topic}`);
      const received = await collect(transport, topic, { group: 'g' });
      const delayed = () => transport.publish(topic, messages('later'), { delay: 1 });
      await expect(delayed()).rejects.toThrow(`"millrace:relay:${topic}" does not exist`);
      await transport.publish(topic, messages('now'));
      await until(() => logger.lines.some(({ msg }) => /cannot be moved/.test(msg)));
      await expect.poll(() => received.map(textOf)).toEqual(['now']);
      await transport.provision(topic);
      await delayed();
      await expect.poll(() => received.map(textOf)).toEqual(['now', 'later']);
    });
  });
}
