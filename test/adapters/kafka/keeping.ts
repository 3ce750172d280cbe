import { command } from 'millrace';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { collect, testService, textOf, unique, until } from '../../support/helpers.js';
import { adminOf, messages, open, producerOf, range, settingOf } from './support.js';

async function browsed(transport, topic) {
  const found = [];
  for await (const { message } of transport.browse(topic)) found.push(message);
  return found;
}

export function describeKeeping(broker) {
  const connect = (options = {}) => open({ url: broker.url, partitions: 1, ...options });

  describe('a kept topic', () => {
    test('loses its retention, and no other setting, if a subscriber made it first', async () => {
      const config = { 'retention.ms': 60_000, 'segment.ms': 123_456 };
      const [transport, admin, topic] = [
        await connect({ config }),
        await adminOf(broker.url),
        unique(),
      ];
      await collect(transport, topic, {});
      await transport.provision(topic, { keep: true, onDemand: true });
      await expect.poll(() => settingOf(admin, topic, 'retention.ms')).toBe('-1');
      expect(await settingOf(admin, topic, 'segment.ms')).toBe('123456');
    });

    test('comes back as one after it is deleted, and old removals hide nothing', async () => {
      const [transport, admin, topic] = [await connect(), await adminOf(broker.url), unique()];
      await transport.provision(topic, { keep: true });
      await transport.publish(topic, messages('old'));
      for await (const { remove } of transport.browse(topic)) await remove();
      await admin.deleteTopics({ topics: [topic] });
      await until(async () => !(await admin.listTopics()).includes(topic));

      await transport.publish(topic, messages('new'));
      expect((await browsed(transport, topic)).map(textOf)).toEqual(['new']);
      expect(await settingOf(admin, topic, 'retention.ms')).toBe('-1');
    });

    test('is read whole by two at once, over many fetches, and ends though the loop adds to it', async () => {
      const [transport, topic] = [await connect({ partitions: 2 }), unique()];
      await transport.provision(topic, { keep: true });
      await transport.publish(topic, messages(...range(2000).map((n) => `${n}`.padEnd(1000))));
      const both = await Promise.all([browsed(transport, topic), browsed(transport, topic)]);
      expect(both.map((found) => new Set(found.map(textOf)).size)).toEqual([2000, 2000]);

      let count = 0;
      for await (const { remove } of transport.browse(topic)) {
        if (count++ % 100 === 0)
          await Promise.all([transport.publish(topic, messages(1, 2)), remove()]);
      }
      expect([count, (await browsed(transport, topic)).length]).toEqual([2000, 2020]);
    });

    test('gives what it can of a record that cannot be read', async () => {
      const [transport, topic] = [await connect(), unique()];
      await transport.provision(topic, { keep: true });
      const record = { value: 'body', headers: { odd: Buffer.of(255) } };
      await (await producerOf(broker.url)).send({ topic, messages: [record] });
      const [message] = await browsed(transport, topic);
      expect([textOf(message), message.metadata._millrace_raw_odd]).toEqual(['body', '/w==']);
    });
  });

  test('messages for one group go with its reset, and are refused after its removal', async () => {
    const [transport, other, topic] = [await connect(), await connect(), unique()];
    const options = { group: 'g' };
    await transport.provision(topic, { ...options, onDemand: true });
    await transport.publish(topic, messages('dropped'), options);
    await other.resetGroup(topic, 'g', 'oldest');
    await transport.publish(topic, messages('kept'), options);
    const seen = await collect(other, topic, options);
    await expect.poll(() => seen.map(textOf)).toEqual(['kept']);
    await other.close();

    await (await connect()).removeGroup(topic, 'g');
    await expect(transport.publish(topic, messages('x'), options)).rejects.toThrow(/no group "g"/);
  });

  test('a requester makes no topic or group, and replies expire by themselves', async () => {
    const Double = command(unique(), z.number(), { reply: z.number() });
    const [worker, caller] = range(2).map(() => testService({ transport: broker.url }));
    const admin = await adminOf(broker.url);
    const objects = async () => [
      (await admin.listTopics()).sort(),
      (await admin.listGroups()).groups.map(({ groupId }) => groupId).sort(),
    ];
    worker.handle(Double, (n) => n * 2);
    await worker.start();
    expect(await worker.request(Double, 1)).toBe(2);
    const before = await objects();
    expect(await caller.request(Double, 2)).toBe(4);
    expect(await objects()).toEqual(before);
    expect(await settingOf(admin, 'millrace.transient', 'retention.ms')).toBe('300000');
    await (await connect()).publish(unique('vanished'), messages('late'), { transient: true });
    expect(await objects()).toEqual(before);
  });
}
