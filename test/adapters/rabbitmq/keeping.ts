import { describe, expect, test } from 'vitest';
import { collect, drain, textOf, unique } from '../../support/helpers.js';
import { bare, hold, messages, open, queueState, range, relay, seen } from './support.js';

/** Kept topics, and publishing to one group. */
export function describeKeeping(broker) {
  const connect = (options = {}) => open({ url: broker.url, ...options });
  const textsIn = async (transport, topic) =>
    (await drain(transport.browse(topic))).map(({ message }) => textOf(message)).sort();
  async function kept(transport, ...texts) {
    const topic = unique();
    await transport.provision(topic, { keep: true, onDemand: true });
    await transport.publish(topic, messages(...texts));
    return topic;
  }

  describe('a kept topic', () => {
    test('can be browsed 25 times at no cost in attempts, and shows what was released', async () => {
      const transport = await connect();
      const topic = await kept(transport, 'a', 'b');
      for (const _ of range(25)) expect(await textsIn(transport, topic)).toEqual(['a', 'b']);
      const { deliveries, subscription, nth } = await hold(transport, topic, { group: topic });
      await nth(2);
      expect(seen(deliveries)).toEqual(['a:1', 'b:1']);
      await subscription.close();
      expect(await textsIn(transport, topic)).toEqual(['a', 'b']);
    });

    test.each(['quorum', 'classic'])('shows all to browsers at once (%s)', async (queueType) => {
      const [one, other] = [await connect({ queueType }), await connect({ queueType })];
      const topic = await kept(one, ...range(40));
      const lists = await Promise.all([one, one, other].map((each) => textsIn(each, topic)));
      expect(lists).toEqual(Array(3).fill(range(40).map(String).sort()));
      await expect
        .poll(() => queueState(broker.url, `${topic}_${topic}`))
        .toMatchObject({
          messageCount: 40,
        });
    });

    test('loses only what was removed when its browser is cut off', async () => {
      const [direct, way] = [await connect(), await relay(Number(new URL(broker.url).port))];
      const topic = await kept(direct, 'a', 'b', 'c', 'd');
      const browser = (await open({ url: way.url })).browse(topic)[Symbol.asyncIterator]();
      await browser.next();
      await (await browser.next()).value.remove();
      const waiting = textsIn(direct, topic);
      way.cut();
      await waiting;
      await expect.poll(() => textsIn(direct, topic)).toEqual(['a', 'c', 'd']);
      await expect(drain({ [Symbol.asyncIterator]: () => browser })).rejects.toMatchObject({
        name: 'TransportError',
      });
    });

    test('ends a browse that adds to it, and salvages what cannot be read', async () => {
      const [transport, channel] = [await connect(), await bare(broker.url)];
      const topic = await kept(transport, 'a');
      channel.publish(topic, '', Buffer.from('b'), { headers: { _millrace_escaped: '{' } });
      await channel.waitForConfirms();
      for await (const { message, remove } of transport.browse(topic)) {
        await transport.publish(topic, messages(`${textOf(message)}2`));
        await remove();
      }
      expect(await textsIn(transport, topic)).toEqual(['a2', 'b2']);
    });

    test('has its queue rebuilt, though another group takes its messages', async () => {
      const transport = await connect();
      const topic = await kept(transport, 'old');
      await collect(transport, topic);
      await (await bare(broker.url)).deleteQueue(`${topic}_${topic}`);
      await transport.publish(topic, messages('new'));
      expect(await textsIn(transport, topic)).toEqual(['new']);
    });
  });

  test('a message for one group needs only its queue, and goes with a reset or a removal', async () => {
    const [transport, topic] = [await connect(), unique()];
    const send = (text) => transport.publish(topic, messages(text), { group: 'g' });
    await transport.provision(topic, { group: 'g', onDemand: true });
    await send('dropped');
    await transport.resetGroup(topic, 'g', 'latest');
    await send('kept');
    const { deliveries, subscription, nth } = await hold(transport, topic);
    await nth(1);
    expect(seen(deliveries)).toEqual(['kept:1']);
    await subscription.close();
    await transport.removeGroup(topic, 'g');
    await expect(send('refused')).rejects.toThrow(/no group "g"/);
    expect(await queueState(broker.url, `millrace:return:${topic}_g`)).toBeUndefined();
  });
}
