import { decompress as unzstd } from 'fzstd';
import kafkajs from 'kafkajs';
import lz4 from 'lz4js';
import { createMessage } from 'millrace';
import snappy from 'snappyjs';
import { describe, expect, test } from 'vitest';
import { collect, quiet, textOf, unique, until } from '../../support/helpers.js';
import {
  adminOf,
  committed,
  expectRoundTrip,
  failureOf,
  hold,
  keyed,
  messages,
  open,
  producerOf,
  range,
  readBare,
  retryTopicOf,
  textsOf,
} from './support.js';

const CODECS = {
  snappy: { compress: snappy.compress, decompress: snappy.uncompress },
  lz4: { decompress: (data) => lz4.decompress(data) },
  zstd: { decompress: (data) => unzstd(data) },
};

export function describeRecords(broker) {
  const connect = (options = {}) => open({ url: broker.url, partitions: 1, ...options });
  /** A transport, a topic of one partition, and a bare producer's way to write to it. */
  async function withBareProducer(options = {}) {
    const [transport, topic] = [await connect(options), unique()];
    await transport.provision(topic);
    const producer = await producerOf(broker.url);
    return { transport, topic, write: (...records) => producer.send({ topic, messages: records }) };
  }

  describe('records', () => {
    test("have Watermill's layout, and the partition that kafkajs gives their key", async () => {
      const [transport, topic] = [await connect({ partitions: 5 }), unique()];
      const keys = range(40).map((n) => `${'ż'.repeat(n % 3)}key-${n}`);
      const metadata = (key) => ({ partition_key: key, lines: 'one\ntwo' });
      const sent = keys.map((key) =>
        createMessage(key, { id: `id ${key}`, metadata: metadata(key) }),
      );
      await transport.publish(topic, sent);
      const records = await readBare(broker.url, topic);
      await until(() => records.length === keys.length);

      const choose = kafkajs.Partitioners.DefaultPartitioner();
      const partitionMetadata = range(5).map((partitionId) => ({ partitionId, leader: 1 }));
      for (const { key, value, headers, partition } of records) {
        expect(value).toEqual(key);
        expect(Object.entries(headers).map(([name, text]) => [name, String(text)])).toEqual([
          ['_watermill_message_uuid', `id ${key}`],
          ...Object.entries(metadata(String(key))),
        ]);
        expect(partition).toBe(choose({ topic, partitionMetadata, message: { key } }));
      }
    });

    test("go where sarama puts their key, with the partitioner 'fnv1a'", async () => {
      const [transport, topic] = [await connect({ partitions: 7, partitioner: 'fnv1a' }), unique()];
      await transport.publish(topic, keyed('x', 'foobar'));
      const ends = await (await adminOf(broker.url)).fetchTopicOffsets(topic);
      expect(ends.find(({ high }) => high === '1').partition).toBe(-(0xbf9cf968 | 0) % 7);
    });

    test('from other producers are read: repeated headers, keys, tombstones', async () => {
      const { transport, topic, write } = await withBareProducer();
      const headers = { _watermill_message_uuid: 'go-1', twice: ['a', 'b'], constructor: 'c' };
      await write(
        { value: 'one', headers },
        { key: 'k', value: null },
        { key: Buffer.of(0xff), value: '' },
      );
      const seen = await collect(transport, topic);
      await until(() => seen.length === 3);
      expect(seen[0].id).toBe('go-1');
      expect(seen.map((message) => [textOf(message), { ...message.metadata }])).toEqual([
        ['one', { twice: 'b', constructor: 'c' }],
        ['', { partition_key: 'k' }],
        ['', { partition_key: 'ff' }],
      ]);
    });

    test('with no id keep one through retries, and unreadable ones keep their defect', async () => {
      const { transport, topic, write } = await withBareProducer();
      await write({ value: 'plain' }, { value: 'odd', headers: { bytes: Buffer.of(0xff) } });
      const { deliveries } = await hold(transport, topic);
      await until(() => deliveries.length === 2);
      await Promise.all(deliveries.map((delivery) => delivery.retry(1)));
      await until(() => deliveries.length === 4);
      const [plain, odd, ...again] = deliveries;
      expect(again.map(({ message }) => message)).toEqual([plain.message, odd.message]);
      expect(plain.message.id).not.toBe(odd.message.id);
      expect({ ...odd.message.metadata }).toEqual({ _millrace_raw_bytes: '/w==' });
      expect(again[1].defect.message).toMatch(/"bytes" is not valid UTF-8/);
    });

    test('of an aborted transaction are passed over, and so are its markers', async () => {
      const [transport, topic] = [await connect(), unique()];
      await transport.provision(topic);
      const producer = await producerOf(broker.url, { transactionalId: topic, idempotent: true });
      for (const [value, end] of [
        ['a', 'commit'],
        ['b', 'abort'],
        ['c', 'commit'],
      ]) {
        const transaction = await producer.transaction();
        await transaction.send({ topic, messages: [{ value }] });
        await transaction[end]();
      }
      const seen = await collect(transport, topic, { group: 'g' });
      const admin = await adminOf(broker.url);
      await expect.poll(() => committed(admin, topic)).toBe(6);
      expect(seen.map(textOf)).toEqual(['a', 'c']);
    });

    test("follow the user's marshaler, which must give a record", async () => {
      const marshaler = {
        marshal: (message) =>
          textOf(message) === 'bad' ? { value: 1 } : { key: 'k', value: `<${textOf(message)}>` },
        unmarshal: ({ value, offset }) =>
          createMessage(value.subarray(1, -1), { id: `at ${offset}` }),
      };
      const [transport, topic] = [await connect({ marshaler }), unique()];
      await expectRoundTrip(transport, topic);
      await expect(transport.publish(topic, messages('d', 'bad'))).rejects.toThrow(/must give/);
      const records = await readBare(broker.url, topic);
      await expect
        .poll(() => records.map(({ value }) => String(value)))
        .toEqual(['<a>', '<b>', '<c>']);
    });

    test('of the largest size get through, and through a retry', async () => {
      const [transport, topic] = [await connect(), unique()];
      const largest = createMessage(Buffer.alloc(2 ** 20 - 129, 'x'), { id: 'i' });
      expect(() => transport.check(topic, { ...largest, id: 'ii' })).toThrow(/limit of 1048576/);
      await transport.publish(topic, [largest, largest]);
      const { deliveries } = await hold(transport, topic);
      await until(() => deliveries.length === 2);
      await deliveries[0].retry(1);
      await until(() => deliveries.length === 3);
      expect(deliveries[2].message.payload.equals(largest.payload)).toBe(true);
    });

    test("over a topic's own limit fail alone, not with their batch", async () => {
      const [transport, topic] = [
        await connect({ config: { 'max.message.bytes': 1000 } }),
        unique(),
      ];
      const sent = messages(...range(30).map((n) => (n === 11 ? 'x'.repeat(2000) : n)));
      const errors = await Promise.all(
        sent.map((each) => failureOf(transport.publish(topic, each))),
      );
      expect(errors.filter(Boolean)).toEqual([errors[11]]);
      expect(errors[11]).toMatchObject({
        code: 'BROKER_REFUSED',
        message: expect.stringMatching(/max.message.bytes/),
      });
      const partial = await failureOf(transport.publish(topic, [createMessage('30'), sent[11]]));
      expect(partial.code).toBe('OUTCOME_UNKNOWN');
      const seen = await collect(transport, topic);
      await expect
        .poll(() => seen.map(textOf).map(Number))
        .toEqual(range(31).filter((n) => n !== 11));
    });
  });

  describe('compression', () => {
    const texts = range(300).map((n) => `${n}`.repeat(100));

    test.each(['gzip', 'snappy', 'lz4', 'zstd'])('%s from Java is read', async (type) => {
      const transport = await connect({ codecs: CODECS, config: { 'compression.type': type } });
      const topic = unique();
      await transport.publish(topic, messages(...texts));
      const seen = await collect(transport, topic, { from: 'oldest' });
      await expect.poll(() => seen.map(textOf)).toEqual(texts);
    });

    test.each(['gzip', 'snappy'])('%s is written so that Java reads it', async (compression) => {
      // Uncompressed, each of these would be over the topic's limit.
      const config = { 'max.message.bytes': 5000 };
      const [transport, topic] = [await connect({ codecs: CODECS, compression, config }), unique()];
      await transport.publish(topic, messages('a'.repeat(9000), 'b'.repeat(9000)));
      const seen = await collect(transport, topic, { from: 'oldest' });
      await expect.poll(() => seen.map(textOf)).toEqual(['a'.repeat(9000), 'b'.repeat(9000)]);
    });

    test('a missing codec shows in health, skips nothing and holds up no other partition', async () => {
      const [plain, topic] = [await connect({ partitions: 2 }), unique()];
      const packing = await connect({ codecs: CODECS, compression: 'snappy' });
      await plain.publish(topic, keyed('before', 'abc'));
      await packing.publish(topic, keyed('packed', 'abc'));
      const { deliveries, subscription } = await hold(plain, topic);
      await expect.poll(() => subscription.health().error).toMatch(/offset 1.*codecs\.snappy/);
      await plain.publish(topic, [keyed('behind', 'abc'), keyed('beside', '21')]);
      await until(() => deliveries.length === 2);
      await quiet(500);
      expect(textsOf(deliveries)).toEqual(['before', 'beside']);
      expect(subscription.health().state).toBe('reconnecting');
      await Promise.all(deliveries.map((delivery) => delivery.ack()));
      await subscription.close();
      const seen = await collect(packing, topic, { group: 'g' });
      await expect.poll(() => seen.map(textOf)).toEqual(['packed', 'behind']);
    });
  });

  describe('topics', () => {
    test("are made with their options, and the group's retry topic with its own", async () => {
      const [usual, special] = [unique(), unique()];
      const transport = await connect({
        partitions: 2,
        config: { 'retention.ms': 86_400_000, 'cleanup.policy': 'compact' },
        topics: { [special]: { partitions: 3, config: { 'retention.ms': -1 } } },
      });
      await transport.provision(usual, { group: 'g' });
      await transport.provision(special);
      const admin = await adminOf(broker.url);
      const describeTopic = async (name) => {
        const configNames = ['retention.ms', 'cleanup.policy'];
        const asked = [{ type: kafkajs.ConfigResourceTypes.TOPIC, name, configNames }];
        const [{ configEntries }] = (await admin.describeConfigs({ resources: asked })).resources;
        const values = configEntries.map(({ configValue }) => configValue).sort();
        return [(await admin.fetchTopicOffsets(name)).length, ...values];
      };
      expect(await describeTopic(usual)).toEqual([2, '86400000', 'compact']);
      expect(await describeTopic(special)).toEqual([3, '-1', 'compact']);
      expect(await describeTopic(await retryTopicOf(admin, usual))).toEqual([
        8,
        '3196800000',
        'delete',
      ]);
      await expect(transport.publish(usual, messages('no key'))).rejects.toThrow(/partition_key/);
    });

    test("that cannot be made fail with the broker's reason", async () => {
      const transport = await connect({ replicationFactor: 3 });
      await expect(transport.provision(unique())).rejects.toThrow(/replication factor/i);
    });

    test('keep plain names, and the later of two twins keeps its hashed one for good', async () => {
      const [transport, admin, start] = [await connect(), await adminOf(broker.url), unique()];
      await transport.publish(`${start}_b`, messages('first'));
      await transport.publish(`${start}.b`, messages('second'));
      const names = async () => (await admin.listTopics()).filter((name) => name.startsWith(start));
      expect((await names()).sort()).toEqual([
        expect.stringMatching(/\.b--[\da-f]{12}$/),
        `${start}_b`,
      ]);

      await admin.deleteTopics({ topics: [`${start}_b`] });
      await expect.poll(names).toHaveLength(1);
      const seen = await collect(await connect(), `${start}.b`, { from: 'oldest' });
      await expect.poll(() => seen.map(textOf)).toEqual(['second']);
    });

    test.each(['.', '__consumer_offsets', 'millrace.transient'])(
      'named %s are ordinary ones',
      async (topic) => expectRoundTrip(await connect(), topic),
    );

    test('that are transient leave no topic and no group behind', async () => {
      const [transport, admin, topic] = [await connect(), await adminOf(broker.url), unique()];
      const seen = await collect(transport, topic, { group: 'g', transient: true });
      await collect(transport, `${topic}.inbox`, { transient: true });
      await transport.publish(topic, messages('a'), { transient: true });
      await until(() => seen.length === 1);
      const traces = async () =>
        [
          ...(await admin.listTopics()),
          ...(await admin.listGroups()).groups.map((each) => each.groupId),
        ].filter((name) => name.includes(topic));
      expect(await traces()).toHaveLength(1);
      await transport.close();
      expect(await traces()).toEqual([]);
    });
  });
}
