import { ConfigError, createMessage } from 'millrace';
import { expect, onTestFinished, test, vi } from 'vitest';
import { nats } from '../../../scripts/brokers/nats.js';
import { describeBroker } from '../../support/brokers.js';
import { collect, quiet, recordingLogger, textOf, unique, until } from '../../support/helpers.js';
import { bare, failureOf, hold, messages, open, ownNats, relayTo } from './support.js';

const DELAYS = 'MILLRACE_DELAYS_V1';
const api = (...names) => names.map((name) => `$JS.API.${name}`);
const warningsOf = (logger) => logger.lines.filter(({ level }) => level === 'warn');

describeBroker(nats, 'nats delays', (broker) => {
  const setUp = async (options = {}) => ({
    topic: unique(),
    transport: await open({ url: broker.url, ...options }),
    ...(await bare(broker.url)),
  });
  const dueCount = async (jsm, topic) => {
    const subjects_filter = `$MILLRACE.delays.v1.due.${topic}`;
    const { subjects = {} } = (await jsm.streams.info(DELAYS, { subjects_filter })).state;
    return subjects[subjects_filter] ?? 0;
  };

  test('are moved once by several movers, wildcards among them, and leave nothing', async () => {
    const { topic: root, transport, jsm } = await setUp();
    const topic = `${root}.a b`;
    const other = await open({ url: broker.url });
    const wide = await hold(other, `${root}.*`, { group: 'g', prefetch: 300 });
    await Promise.all([collect(transport, topic), collect(other, topic)]);
    const twins = Array.from({ length: 200 }, () => createMessage('', { id: 'twin' }));
    await transport.publish(topic, twins, { delay: 300 });
    await until(() => wide.deliveries.length >= 200);
    await expect.poll(() => dueCount(jsm, `${root}.a%20b`)).toBe(0);
    await quiet();
    expect((await jsm.streams.info(await jsm.streams.find(`${root}.*`))).state.messages).toBe(200);
    expect(new Set(wide.deliveries.map(({ publishedTo }) => publishedTo))).toEqual(
      new Set([topic]),
    );
  });

  test("go by the server's clock, and reach a plain client no earlier", async () => {
    const { topic, transport, nc } = await setUp();
    await collect(transport, topic);
    const heard = nc.subscribe(topic, { max: 1 })[Symbol.asyncIterator]().next();
    await nc.flush();
    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() - 3_600_000 });
    onTestFinished(() => void vi.useRealTimers());
    const sentAt = performance.now();
    const metadata = { note: 'Nats-Schedule: @at never', 'Nats-Scheduler': 'x' };
    await transport.publish(topic, createMessage('a', { metadata }), { delay: 900 });
    const { value } = await heard;
    expect(performance.now() - sentAt).toBeGreaterThanOrEqual(900);
    expect(value.headers.keys()).toEqual([
      'Nats-Msg-Id',
      '_watermill_message_uuid',
      'note',
      '_millrace_escaped',
    ]);
  });

  test('carry the largest message that they accept', async () => {
    const { topic, transport } = await setUp();
    const received = await collect(transport, topic);
    const accepts = (message) => {
      try {
        transport.check(topic, message, { delay: 1 });
        return true;
      } catch {
        return false;
      }
    };
    const largest = (make, size) => {
      while (!accepts(make(size))) size--;
      return make(size);
    };
    const payload = Buffer.alloc(2 ** 20);
    const sent = [
      largest((size) => createMessage(payload.subarray(0, size)), 2 ** 20),
      largest((size) => createMessage('', { metadata: { a: 'a'.repeat(size) } }), 2 ** 16),
    ];
    await transport.publish(topic, sent, { delay: 1 });
    await until(() => received.length === 2);
    expect(received.map(({ id }) => id)).toEqual(sent.map(({ id }) => id));
  });

  test('are not moved twice when a mover dies between its publish and its delete', async () => {
    const { topic, transport, jsm } = await setUp({ lease: 1000 });
    const relay = await relayTo(broker.url);
    let isCutOff = false;
    relay.dropsSent = (text) => {
      isCutOff ||= text.includes(`MSG.DELETE.${DELAYS}`);
      return isCutOff;
    };
    await transport.provision(topic);
    const dying = await open({ url: relay.url });
    await collect(dying, topic);
    await transport.publish(topic, messages('a'), { delay: 1 });
    await until(() => isCutOff);
    expect(await dueCount(jsm, topic)).toBe(1);
    await dying.close(100);
    await collect(transport, topic);
    await expect.poll(() => dueCount(jsm, topic)).toBe(0);
    expect((await jsm.streams.info(topic)).state.messages).toBe(1);
  });

  test('wait while their stream is full, with one warning', async () => {
    const logger = recordingLogger();
    const { topic, transport, jsm } = await setUp({ logger, streamConfig: { max_msgs: 1 } });
    const received = await collect(transport, topic);
    await transport.publish(topic, messages('now'));
    await transport.publish(topic, messages('later'), { delay: 1 });
    await until(() => warningsOf(logger).length > 0 && received.length === 1);
    await jsm.streams.purge(topic);
    await until(() => received.length === 2);
    expect(warningsOf(logger).map(({ msg }) => msg)).toEqual([
      'Cannot move delayed messages; they wait meanwhile',
    ]);
  });

  test('outlive a crash of the server, with the sender gone', async () => {
    const server = await ownNats();
    const sender = await open({ url: server.url });
    const received = await collect(await open({ url: server.url }), 'orders');
    const sentAt = performance.now();
    await sender.publish('orders', messages('a', 'b'), { delay: 2000 });
    await sender.close();
    await server.restart();
    await until(() => received.length === 2);
    expect(performance.now() - sentAt).toBeGreaterThanOrEqual(2000);
    expect(received.map(textOf)).toEqual(['a', 'b']);
  });

  test('work on the documented permissions once they are provisioned', async () => {
    const publish = [
      ...['orders', '$JS.ACK.>', '$MILLRACE.delays.v1.waiting.*', '$MILLRACE.direct.v1.*'],
      ...api('STREAM.NAMES', 'STREAM.INFO.*', 'STREAM.MSG.GET.*', `STREAM.MSG.DELETE.${DELAYS}`),
      ...api('CONSUMER.INFO.*.*', 'CONSUMER.MSG.NEXT.*.*'),
    ];
    const users = [
      { user: 'admin', password: 'a' },
      { user: 'app', password: 'b', permissions: { publish, subscribe: ['_INBOX.>'] } },
    ];
    const { url } = await ownNats([`authorization: ${JSON.stringify({ users })}`]);
    const logger = recordingLogger();
    const app = await open({ url, user: 'app', password: 'b', provision: false, logger });
    const early = await failureOf(app.publish('orders', messages('x'), { delay: 1 }));
    expect([early instanceof ConfigError, early.message.includes(DELAYS)]).toEqual([true, true]);

    await (await open({ url, user: 'admin', password: 'a' })).provision('orders', { group: 'g' });
    const received = await collect(app, 'orders', { group: 'g' });
    await app.publish('orders', messages('delayed'), { delay: 1 });
    await app.publish('orders', messages('direct'), { group: 'g' });
    await app.publish('orders', messages('unique'), { unique: true });
    await until(() => received.length === 3);
    const { jsm } = await bare(url, { user: 'admin', pass: 'a' });
    await expect.poll(async () => (await jsm.streams.info(DELAYS)).state.messages).toBe(0);
    expect(warningsOf(logger)).toEqual([]);
  });

  test('are refused by name on a server before 2.12, which serves all else', async () => {
    const { nc } = await bare(broker.url);
    nc.info.version = '2.11.9';
    const [topic, transport] = [unique(), await open({ client: nc })];
    const received = await collect(transport, topic);
    const error = await failureOf(transport.publish(topic, messages('a'), { delay: 1 }));
    expect(error.message).toContain('2.12 or later, and this is 2.11.9');
    await transport.publish(topic, messages('b'));
    await until(() => received.length === 1);
  });
});
