import { createMessage } from 'millrace';
import { describe, expect, test } from 'vitest';
import { collect, recordingLogger, textOf, unique, until } from '../../support/helpers.js';
import { PASSWORD } from './connecting.js';
import {
  adminOf,
  delayTopicOf,
  failureOf,
  grant,
  keyed,
  messages,
  open,
  range,
  readBare,
} from './support.js';

export function describeDelays(broker) {
  const connect = (options = {}) => open({ url: broker.url, partitions: 1, ...options });
  const moversOf = async (admin, topic) => {
    const { groups } = await admin.describeGroups([await delayTopicOf(admin, topic)]);
    return groups[0].state === 'Stable' ? groups[0].members.length : 0;
  };

  describe('delays', () => {
    test("reach a plain client when due, as the same record in the sender's partition", async () => {
      const [sender, topic] = [await connect({ partitions: 6, partitioner: 'fnv1a' }), unique()];
      const batch = range(6).map((n) => keyed('x', `key ${n}`));
      await sender.provision(topic);
      const records = await readBare(broker.url, topic);
      await collect(await connect(), topic, {});
      const dueAt = Date.now() + 700;
      await sender.publish(topic, batch, { delay: 700 });
      await sender.publish(topic, batch);

      await until(() => records.length === 12);
      for (const n of range(6)) {
        const pair = records.filter(({ key }) => String(key) === `key ${n}`);
        const [plain, delayed] = pair.map(({ partition, value, headers }) => ({
          partition,
          value,
          headers,
        }));
        expect(delayed).toEqual(plain);
        expect(Number(pair[1].timestamp)).toBeGreaterThanOrEqual(dueAt);
      }
    });

    test('are moved once while movers come and go', async () => {
      const [sender, admin, topic] = [await connect(), await adminOf(broker.url), unique()];
      const [first, second] = [await connect(), await connect()];
      await sender.provision(topic);
      await collect(first, topic, {});
      const seen = await collect(second, topic, {});
      let sent = 0;
      const sendUntil = (movers) =>
        until(async () => {
          await sender.publish(topic, messages(...range(20).map(() => sent++)), {
            delay: 1 + (sent % 1100),
          });
          return (await moversOf(admin, topic)) === movers;
        });
      await sendUntil(2);
      await first.close();
      await sendUntil(1);

      await until(() => new Set(seen.map(textOf)).size === sent);
      await second.close();
      expect((await admin.fetchTopicOffsets(topic))[0].high).toBe(String(sent));
    });

    test('are not moved again once Kafka has forgotten the offsets of the movers', async () => {
      const [transport, admin, topic] = [await connect(), await adminOf(broker.url), unique()];
      await transport.publish(topic, messages('waits'), { delay: 3_600_000 });
      await transport.publish(topic, messages('a'), { delay: 600 });
      const seen = await collect(transport, topic, { from: 'oldest' });
      await until(() => seen.length === 1);
      await transport.close();
      await admin.deleteGroups([await delayTopicOf(admin, topic)]);

      const next = await connect();
      const all = await collect(next, topic, { from: 'oldest' });
      await next.publish(topic, messages('b'), { delay: 600 });
      await until(() => all.some((message) => textOf(message) === 'b'));
      expect(all.map(textOf)).toEqual(['a', 'b']);
    });

    test('keep a mover only while there is something to move soon', async () => {
      const [transport, admin, topic] = [
        await connect({ lease: 1000 }),
        await adminOf(broker.url),
        unique(),
      ];
      const seen = await collect(transport, topic, {});
      await transport.publish(topic, messages('waits'), { delay: 3_600_000 });
      await transport.publish(topic, messages('a'), { delay: 1 });
      await until(() => seen.length === 1);
      await until(async () => (await moversOf(admin, topic)) === 0);
      await transport.publish(topic, messages('b'), { delay: 1 });
      await expect.poll(() => seen.map(textOf)).toEqual(['a', 'b']);
    });

    test('go on past a record that the topic refuses', async () => {
      const [logger, topic] = [recordingLogger(), unique()];
      const transport = await connect({ logger, config: { 'max.message.bytes': 1000 } });
      await transport.publish(topic, [createMessage('x'.repeat(2000)), ...messages('a')], {
        delay: 1,
      });
      const seen = await collect(transport, topic, { from: 'oldest' });
      await expect.poll(() => seen.map(textOf)).toEqual(['a']);
      await transport.close();
      expect(logger.lines).toMatchObject([{ msg: expect.stringMatching(/refuses a delayed/) }]);
      const admin = await adminOf(broker.url);
      const offsets = await admin.fetchTopicOffsets(await delayTopicOf(admin, topic));
      expect(offsets.find(({ partition }) => partition === 4).high).toBe('1');
    });

    test('are left to others by a subscriber that may not write, which reads on', async () => {
      const [writer, logger, topic] = [await connect(), recordingLogger(), unique()];
      await writer.provision(topic);
      await grant(broker.url, 'reader', [
        ['GROUP', 'millrace.delay.*', 'READ'],
        ['TOPIC', 'millrace.*', 'READ', 'WRITE'],
        ['TOPIC', topic, 'READ'],
      ]);
      const url = `kafka://reader:${PASSWORD}@127.0.0.1:${broker.ports.SASL_PLAINTEXT}`;
      const reader = await connect({ url, logger, provision: false });
      await until(async () => !(await failureOf(reader.provision(topic, { onDemand: true }))));
      const seen = await collect(reader, topic, {});
      await writer.publish(topic, messages('delayed'), { delay: 1 });
      await until(() => logger.lines.some(({ msg }) => /Cannot move delayed/.test(msg)));
      await writer.publish(topic, messages('plain'));
      await until(() => seen.length === 1);

      await collect(writer, topic, {});
      await expect.poll(() => seen.map(textOf)).toEqual(['plain', 'delayed']);
      expect(logger.lines).toHaveLength(1);
    });

    test('outlast a restart of the broker, for a subscriber that was running and for a new one', async () => {
      const [transport, running, later] = [await connect(), unique(), unique()];
      const seen = await collect(transport, running);
      for (const topic of [later, running]) {
        await transport.publish(topic, messages('a'), { delay: 3000 });
      }
      await broker.restart();
      const seenLater = await collect(await connect(), later);
      await until(() => seen.length > 0 && seenLater.length > 0);
      expect([seen[0], seenLater[0]].map(textOf)).toEqual(['a', 'a']);
    });
  });
}
