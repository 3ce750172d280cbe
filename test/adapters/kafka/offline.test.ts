import { once } from 'node:events';
import { createServer } from 'node:net';
import { inspect } from 'node:util';
import fc from 'fast-check';
import { connectKafka } from 'millrace/kafka';
import { expect, onTestFinished, test } from 'vitest';
import { assign, PROTOCOLS } from '../../../adapters/kafka/assignors.js';
import { readCheckpoint, writeCheckpoint } from '../../../adapters/kafka/checkpoint.js';
import { fnv1a, murmur2 } from '../../../adapters/kafka/partitioners.js';
import { readRetry, retryCopy } from '../../../adapters/kafka/retries.js';
import { freePort } from '../../../scripts/brokers/server.js';
import { clientOf, failureOf, open, range } from './support.js';

const PASSWORD = 'open-sesame';
// Nothing listens here, so an option that slips through reaches no server.
const url = `kafka://127.0.0.1:${await freePort()}`;

test.each([
  [undefined, /must be an object/],
  [{}, /either url or client/],
  [{ url: url.replace('kafka', 'http') }, /must start with kafka:/],
  [{ url: 'kafka://' }, /needs a host/],
  [{ url: `${url}/orders` }, /cannot have a path/],
  [{ url: `${url}?partitons=3` }, /"partitons" is not an option/],
  [{ url: `${url}?lease=1.5` }, /lease must be/],
  [{ url: `${url}?replicationFactor=40000` }, /replicationFactor must be/],
  [{ url: `${url}?mechanism=gssapi` }, /mechanism must be/],
  [{ url: `${url}?mechanism=plain` }, /both a user name and a password/],
  [{ url, password: PASSWORD }, /both a user name and a password/],
  [{ url: `${url}?compression=lz4` }, /needs codecs.lz4 with compress/],
  [{ url, codecs: { brotli: {} } }, /"codecs.brotli" is not an option/],
  [{ url, config: { 'retention.ms': null } }, /config must be/],
  [{ url, topics: { orders: { partitions: 0 } } }, /topics.orders.partitions must be/],
  [{ url, marshaler: {} }, /marshaler must be/],
  [{ client: {} }, /a Kafka of kafkajs/],
  [{ client: { producer() {}, consumer() {} } }, /a Kafka of kafkajs/],
  [{ client: clientOf(url), tls: true }, /tls cannot change your own client/],
])('options %# are refused', async (options, problem) => {
  const error = await failureOf(connectKafka(options));
  expect(error).toMatchObject({ code: 'INVALID_CONFIG', message: expect.stringMatching(problem) });
  expect(inspect(error)).not.toContain(PASSWORD);
});

test.each([
  ['never answers', () => {}, /No answer within/],
  ['speaks another protocol', (socket) => socket.write(Buffer.alloc(9, 0xff)), /Kafka's protocol/],
])('a server that %s is a clear error', async (_, greet, cause) => {
  const server = createServer((socket) => greet(socket.resume().on('error', () => {})));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const address = `kafka://127.0.0.1:${server.address().port}`;
  const error = await failureOf(open({ url: address, timeout: 1500 }));
  expect(error).toMatchObject({
    code: 'BROKER_UNREACHABLE',
    message: expect.stringMatching(cause),
  });
});

test.each([
  [murmur2, '21', -973932308 & 0x7fffffff],
  [murmur2, 'foobar', -790332482 & 0x7fffffff],
  [murmur2, 'abc', 479470107],
  [murmur2, 'a-little-bit-long-string', -985981536 & 0x7fffffff],
  [fnv1a, 'a', -(0xe40c292c | 0)],
  [fnv1a, 'foobar', -(0xbf9cf968 | 0)],
  [fnv1a, 'fo', 0x6222e842],
])('partitioner vector %#', (partitioner, key, hash) => {
  expect(partitioner(Buffer.from(key), 2 ** 31)).toBe(hash);
  expect(partitioner(Buffer.from(key), 7)).toBe(hash % 7);
});

test('a checkpoint never calls a record done that is not, however short it must be', () => {
  const entries = fc.uniqueArray(fc.tuple(fc.nat(3000), fc.nat(50)), { selector: ([at]) => at });
  const base = fc.constantFrom(0, 2 ** 52);
  fc.assert(
    fc.property(base, entries, fc.constantFrom(0, 45, 4096), (base, entries, maxLength) => {
      const open = new Map(entries.map(([at, attempt]) => [base + at, attempt]));
      const { offset, metadata } = writeCheckpoint({ end: base + 3001, open }, maxLength);
      const read = readCheckpoint(offset, metadata);
      expect(metadata.length).toBeLessThanOrEqual(maxLength);
      expect(offset).toBe(Math.min(base + 3001, ...open.keys()));
      expect(read.open).toEqual(new Map([...open].filter(([at]) => at < read.end)));
      if (maxLength === 4096) expect(read.end).toBe(base + 3001);
    }),
  );
});

test('a checkpoint has a fixed form, and counts only at its own offset', () => {
  const open = new Map([
    [40, 0],
    [43, 2],
  ]);
  const metadata = 'millrace:1:14:a:0,3*2';
  expect(writeCheckpoint({ end: 50, open }, 4096)).toEqual({ offset: 40, metadata });
  expect(readCheckpoint(0, metadata)).toEqual({ end: 0, open: new Map() });
});

test('a retry of any length is never scheduled past its time', () => {
  const record = { topic: 't', partition: 2, offset: 7, timestamp: 5, key: null, value: null };
  fc.assert(
    fc.property(fc.oneof(fc.nat(5000), fc.nat(30 * 86_400_000)), (delay) => {
      const now = Date.now();
      const copy = retryCopy({ ...record, headers: [] }, { due: now + delay, attempt: 3 });
      const headers = copy.record.headers.map(([name, value]) => [name, Buffer.from(value)]);
      const stored = { ...copy.record, headers, offset: 0, timestamp: now };
      const read = readRetry(stored, 't', copy.partition);
      expect(read).toMatchObject({ due: now + delay, attempt: 3, record });
      expect(read.wakeAt).toBeLessThanOrEqual(now + delay);
      expect(read.wakeAt).toBeGreaterThanOrEqual(now + Math.min(delay, 500));
    }),
  );
});

test('every partition goes to one member that asked for its topic, evenly', () => {
  const claim = fc.record({
    topics: fc.subarray(['a', 'b'], { minLength: 1 }),
    owned: fc.array(fc.record({ topic: fc.constantFrom('a', 'b'), partition: fc.nat(9) })),
  });
  const claims = fc.array(claim, { minLength: 1 });
  fc.assert(
    fc.property(fc.constantFrom(...PROTOCOLS), claims, (protocol, claims) => {
      const members = new Map(claims.map((each, at) => [`m${at}`, each]));
      const assigned = assign(protocol, members, new Map(Object.entries({ a: 7, b: 7 })));
      for (const topic of new Set(claims.flatMap(({ topics }) => topics))) {
        const shares = [...members]
          .filter(([, { topics }]) => topics.includes(topic))
          .map(([id]) => assigned.get(id).filter((each) => each.topic === topic));
        const sizes = shares.map(({ length }) => length);
        expect(shares.flatMap((share) => share.map((each) => each.partition)).sort()).toEqual(
          range(7),
        );
        expect(Math.max(...sizes) - Math.min(...sizes)).toBeLessThanOrEqual(1);
      }
    }),
  );
});
