import { createMessage } from 'millrace';
import { watermillMarshaler } from 'millrace/nats';
import { expect, test } from 'vitest';
import { nats } from '../../../scripts/brokers/nats.js';
import { describeBroker } from '../../support/brokers.js';
import { collect, quiet, recordingLogger, textOf, unique, until } from '../../support/helpers.js';
import { bare, failureOf, headersOf, hold, messages, open, textsOf } from './support.js';

async function browsed(transport, topic) {
  const found = [];
  for await (const { message } of transport.browse(topic)) found.push(message);
  return found;
}

describeBroker(nats, 'nats keeping', (broker) => {
  const setUp = async (options = {}) => ({
    topic: unique(),
    transport: await open({ url: broker.url, ...options }),
    ...(await bare(broker.url)),
  });

  test('a kept topic escapes trimming and max_age, also after another has made it anew', async () => {
    const options = { retention: 0, streamConfig: { max_age: 600e9 } };
    const { topic, transport, jsm } = await setUp(options);
    await transport.provision(topic, { keep: true });
    await transport.publish(topic, messages('lost with its stream'));
    await jsm.streams.delete(topic);
    const alerting = await open({ url: broker.url, ...options });
    const alerts = await collect(alerting, topic);
    await transport.publish(topic, messages('a'));
    await until(() => alerts.length === 1);
    await quiet(1800);
    expect((await browsed(transport, topic)).map(textOf)).toEqual(['a']);
    expect((await jsm.streams.info(topic)).config.max_age).toBe(0);
  });

  test('a stream made elsewhere is held if it goes by interest, and reported if it expires', async () => {
    const logger = recordingLogger();
    const { topic, transport, jsm } = await setUp({ logger });
    await jsm.streams.add({ name: topic, retention: 'interest', max_age: 600e9 });
    await transport.provision(topic, { keep: true });
    await transport.publish(topic, messages('a'));
    expect((await browsed(transport, topic)).map(textOf)).toEqual(['a']);
    expect((await jsm.streams.info(topic)).config.max_age).toBe(600e9);
    expect(logger.lines.filter(({ level }) => level === 'warn')).toMatchObject([{ stream: topic }]);
  });

  test('browsing reads plain and broken records as a subscriber does, and ends', async () => {
    const { topic, transport, js } = await setUp();
    await transport.provision(topic, { keep: true });
    await js.publish(topic, 'plain');
    await js.publish(topic, 'broken', { headers: headersOf(['_millrace_escaped', '{']) });
    const unparsable = headersOf();
    unparsable.headers.set('bad name', ['x']);
    await js.publish(topic, 'unparsable', { headers: unparsable });
    const delivered = await collect(transport, topic);
    await until(() => delivered.length === 3);
    const view = (list) => list.map((each) => [each.id, { ...each.metadata }, textOf(each)]);
    const expected = view(delivered);

    const found = [];
    for await (const { message, remove } of transport.browse(topic)) {
      found.push(message);
      await transport.publish(topic, messages('newer'));
      await Promise.all([remove(), remove()]);
    }
    expect(view(found)).toEqual(expected);
    expect((await browsed(transport, topic)).map(textOf)).toEqual(['newer', 'newer', 'newer']);
  });

  test('removing fails on a stream that forbids it', async () => {
    const { topic, transport, jsm } = await setUp();
    await jsm.streams.add({ name: topic, deny_delete: true });
    await transport.publish(topic, messages('a'));
    const { value } = await transport.browse(topic).next();
    expect((await failureOf(value.remove())).code).toBe('BROKER_REFUSED');
  });

  test("a wildcard's group gets its own messages, whatever Nats-Msg-Id the marshaler sets", async () => {
    const marshal = (message, topic) => {
      const { headers, data } = watermillMarshaler.marshal(message, topic);
      return { headers: [['Nats-Msg-Id', message.id], ...headers], data };
    };
    const { topic, transport } = await setUp({ marshaler: { ...watermillMarshaler, marshal } });
    const received = await collect(transport, `${topic}.>`, { group: 'g' });
    const message = createMessage('again');
    await transport.publish(`${topic}.>`, [message, message], { group: 'g' });
    await until(() => received.length === 2);
  });

  test("resetting or removing a group drops its own messages, and no other group's", async () => {
    const { topic, transport } = await setUp();
    for (const group of ['reset', 'removed', 'other']) {
      await transport.provision(topic, { group });
      await transport.publish(topic, messages('old'), { group });
    }
    await transport.resetGroup(topic, 'reset', 'oldest');
    await transport.removeGroup(topic, 'removed');
    await failureOf(transport.publish(topic, messages('x'), { group: 'removed' }));
    for (const group of ['reset', 'removed', 'other']) {
      const { deliveries } = await hold(transport, topic, { group });
      await transport.publish(topic, messages('new'), { group });
      await until(() => textsOf(deliveries).includes('new'));
      expect(textsOf(deliveries)).toEqual(group === 'other' ? ['old', 'new'] : ['new']);
    }
  });

  test('unique goes by topic within one stream, and needs a duplicate window of 2 minutes', async () => {
    const { topic, transport, jsm } = await setUp();
    await jsm.streams.add({ name: topic, subjects: [`${topic}.*`], duplicate_window: 1e9 });
    const message = createMessage('a');
    const send = (end) => transport.publish(`${topic}.${end}`, message, { unique: true });
    expect((await failureOf(send('a'))).message).toContain('duplicate_window');
    await jsm.streams.update(topic, { duplicate_window: 120e9 });
    for (const end of ['a', 'b', 'a']) await send(end);
    expect((await jsm.streams.info(topic)).state.messages).toBe(2);
  });
});
