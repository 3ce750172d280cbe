import { ConfigError } from 'millrace';
import { describe, expect, test } from 'vitest';
import { nats } from '../../../scripts/brokers/nats.js';
import { describeBroker } from '../../support/brokers.js';
import { collect, quiet, textOf, unique, until } from '../../support/helpers.js';
import {
  bare,
  expectRoundTrip,
  failureOf,
  hold,
  LEDGER,
  messages,
  open,
  ownNats,
  textsOf,
} from './support.js';

describeBroker(nats, 'nats streams', (broker) => {
  const setUp = async (options = {}) => ({
    topic: unique(),
    transport: await open({ url: broker.url, ...options }),
    ...(await bare(broker.url)),
  });

  describe('made on demand', () => {
    test('have the documented names and configuration', async () => {
      const { topic, transport, jsm } = await setUp({ streamConfig: { max_bytes: 2 ** 20 } });
      await transport.provision(`${topic}.placed`, { group: 'billing.placed' });
      const stream = `${topic}__placed`;
      expect((await jsm.streams.info(stream)).config).toMatchObject({
        subjects: [`${topic}.placed`],
        retention: 'limits',
        storage: 'file',
        discard: 'new',
        max_age: 0,
        max_bytes: 2 ** 20,
      });
      expect((await jsm.consumers.info(stream, `${stream}_billing__placed`)).config).toMatchObject({
        ack_policy: 'explicit',
        ack_wait: 20e9,
        max_deliver: -1,
        max_ack_pending: -1,
      });
    });

    test('take another name if theirs belongs to other subjects', async () => {
      const { topic, transport, jsm } = await setUp();
      await jsm.streams.add({ name: topic, subjects: [unique()] });
      await expectRoundTrip(transport, topic);
      expect(await jsm.streams.find(topic)).toMatch(new RegExp(`^${topic}--[\\da-f]{12}$`));
    });

    test("take the worker's lease, not that of the sender who made the group", async () => {
      const { topic, transport, jsm } = await setUp();
      await transport.provision(topic, { group: 'g' });
      await hold(await open({ url: broker.url, lease: 3000 }), topic);
      await transport.provision(topic, { group: 'g' });
      expect((await jsm.consumers.info(topic, `${topic}_g`)).config.ack_wait).toBe(3e9);
    });

    test('leave no consumer behind a broadcast', async () => {
      const { topic, transport, jsm } = await setUp();
      const { subscription } = await hold(transport, topic, {});
      const [consumer] = await jsm.consumers.list(topic).next();
      expect(consumer.config.inactive_threshold).toBe(60e9);
      await subscription.close();
      expect(await jsm.consumers.list(topic).next()).toEqual([]);
    });

    test('refuse what they have no room for, and fail no other call', async () => {
      const { topic, transport } = await setUp({
        streamConfig: { max_msg_size: 500, max_msgs: 3 },
      });
      const calls = ['a', 'x'.repeat(600), 'b'].map((text) =>
        transport.publish(topic, messages(text)),
      );
      const outcomes = await Promise.allSettled(calls);
      expect(outcomes.map(({ reason }) => reason?.code)).toEqual([
        undefined,
        'BROKER_REFUSED',
        undefined,
      ]);
      const partly = await failureOf(transport.publish(topic, messages('c', 'd')));
      expect(partly.code).toBe('OUTCOME_UNKNOWN');
      expect(partly.message).toMatch(/maximum messages exceeded/);
      const received = await collect(transport, topic);
      await expect.poll(() => received.map(textOf)).toEqual(['a', 'b', 'c']);
    });
  });

  describe('made elsewhere', () => {
    test.each(['limits', 'interest', 'workqueue'])(
      'are used as they are, with %s retention and one group on several topics',
      async (retention) => {
        const { topic, transport, jsm } = await setUp();
        const { config } = await jsm.streams.add({
          name: topic,
          subjects: [`${topic}.>`],
          retention,
        });
        await Promise.all(['a', 'b'].map((end) => expectRoundTrip(transport, `${topic}.${end}`)));
        expect((await jsm.streams.info(topic)).config).toEqual(config);
        expect(await jsm.streams.names(`${topic}.>`).next()).toEqual([topic]);
      },
    );

    test("keep their consumer's own lease and limits", async () => {
      const { topic, transport, jsm } = await setUp();
      await jsm.streams.add({ name: topic, subjects: [topic] });
      const { config } = await jsm.consumers.add(topic, {
        durable_name: `${topic}_g`,
        ack_policy: 'explicit',
        ack_wait: 1.2e9,
        max_batch: 2,
        max_expires: 0.5e9,
        max_bytes: 1000,
      });
      const { deliveries, subscription } = await hold(transport, topic);
      await transport.publish(topic, messages(1, 2, 3, 4, 5));
      await until(() => deliveries.length === 5);
      await quiet(2500);
      expect(subscription.health().state).toBe('live');
      expect(await jsm.consumers.info(topic, `${topic}_g`)).toMatchObject({
        config,
        num_redelivered: 0,
      });
    });

    test.each([
      [{ max_deliver: 5 }, /max_deliver/],
      [{ ack_policy: 'all' }, /ack_policy/],
      [{ deliver_subject: 'pushed' }, /pull consumer/],
      [{ headers_only: true }, /headers_only/],
    ])('are refused with a consumer that has %j', async (config, problem) => {
      const { topic, transport, jsm } = await setUp();
      await transport.provision(topic);
      await jsm.consumers.add(topic, {
        durable_name: `${topic}_g`,
        ack_policy: 'explicit',
        ...config,
      });
      await expect(hold(transport, topic)).rejects.toThrow(problem);
    });

    test('are named when they are missing and may not be made', async () => {
      const { topic, transport } = await setUp({ provision: false });
      await expect(hold(transport, topic)).rejects.toThrow(`stream "${topic}"`);
      await transport.provision(topic);
      await expect(hold(transport, topic)).rejects.toThrow(`consumer "${topic}_g"`);
    });
  });

  describe('under a wildcard', () => {
    test('are one stream if the wildcard came first', async () => {
      const { topic, transport, jsm } = await setUp();
      const all = await collect(transport, `${topic}.*`);
      const some = await collect(transport, `${topic}.b`);
      for (const end of ['a', 'b', 'c.d', 'c'])
        await transport.publish(`${topic}.${end}`, messages(end));
      await expect
        .poll(() => [all.map(textOf), some.map(textOf)])
        .toEqual([['a', 'b', 'c'], ['b']]);
      expect(await jsm.streams.names(`${topic}.*`).next()).toHaveLength(1);
    });

    test('are all read, those that come later too, within one prefetch', async () => {
      const { topic, transport } = await setUp();
      for (const end of ['a', 'b']) await transport.publish(`${topic}.${end}`, messages(end, end));
      const group = await hold(transport, `${topic}.>`, { group: 'g', prefetch: 2 });
      const broadcast = await collect(transport, `${topic}.>`, {});
      await until(() => group.deliveries.length === 2);
      await transport.publish(`${topic}.c.d`, messages('c'));
      await expect.poll(() => broadcast.map(textOf)).toEqual(['c']);
      expect(group.deliveries).toHaveLength(2);
      await group.subscription.close();

      const { deliveries } = await hold(transport, `${topic}.>`);
      await expect.poll(() => textsOf(deliveries).sort()).toEqual(['a', 'a', 'b', 'b', 'c']);
      expect(deliveries.filter(({ attempt }) => attempt > 1)).toEqual([]);
    });

    test('lose nothing for a "latest" group that was stopped when they appeared', async () => {
      const { topic, transport } = await setUp();
      const options = { group: 'g', from: 'latest' };
      await transport.publish(`${topic}.a`, messages('old'));
      await transport.provision(`${topic}.*`, options);
      await transport.publish(`${topic}.b`, messages('new'));
      const received = await collect(transport, `${topic}.*`, options);
      await expect.poll(() => received.map(textOf)).toEqual(['new']);
    });

    test('must exist if it comes first in the subject', async () => {
      // A stream on `<name>.>` would match too, and other tests make those.
      const { url } = await ownNats();
      const transport = await open({ url });
      expect(await failureOf(hold(transport, '*.placed'))).toBeInstanceOf(ConfigError);
      await transport.publish('eu.placed', messages('eu'));
      const received = await collect(transport, '*.placed');
      await expect.poll(() => received.map(textOf)).toEqual(['eu']);
    });
  });

  describe('with retries', () => {
    const entriesOf = async (jsm, topic) => {
      const subjects_filter = `$MILLRACE.attempts.v1.${topic}.>`;
      return Object.keys(
        (await jsm.streams.info(LEDGER, { subjects_filter })).state.subjects ?? {},
      );
    };

    test("go on past more waiting retries than the server's default max_ack_pending", async () => {
      const { topic, transport, jsm } = await setUp();
      let count = 0;
      const putOff = (delivery) => delivery.retry(30 * 86_400_000).then(() => count++);
      await transport.subscribe(topic, putOff, { group: 'g' });
      await transport.publish(topic, messages(...Array(1200).keys()));
      await until(() => count === 1200);
      expect(await jsm.consumers.info(topic, `${topic}_g`)).toMatchObject({
        num_ack_pending: 1200,
        num_redelivered: 0,
      });
      await transport.removeGroup(topic, 'g');
      expect(await entriesOf(jsm, topic)).toEqual([]);
    });

    test('keep a released message in its place, and a ledger entry only until its ack', async () => {
      const { topic, transport, jsm } = await setUp();
      const { deliveries } = await hold(transport, topic, { group: 'g', prefetch: 1 });
      await transport.publish(topic, messages('a', 'b'));
      await until(() => deliveries.length === 1);
      await deliveries[0].release();
      await until(() => deliveries.length === 2);
      expect(textsOf(deliveries)).toEqual(['a', 'a']);
      expect(await entriesOf(jsm, topic)).toEqual([`$MILLRACE.attempts.v1.${topic}.${topic}_g.1`]);
      await deliveries[1].ack();
      await expect.poll(() => entriesOf(jsm, topic)).toEqual([]);
    });

    test('are not early when a shorter lease moves their time on the server', async () => {
      const { topic, transport } = await setUp();
      const first = await hold(transport, topic);
      await transport.publish(topic, messages('a'));
      await until(() => first.deliveries.length === 1);
      const retriedAt = performance.now();
      await first.deliveries[0].retry(2500);
      await first.subscription.close();
      const { deliveries } = await hold(await open({ url: broker.url, lease: 1000 }), topic);
      await until(() => deliveries.length === 1);
      expect(performance.now() - retriedAt).toBeGreaterThanOrEqual(2500);
      expect(deliveries[0]).toMatchObject({ attempt: 2, abandoned: false });
    });
  });

  describe('when trimmed', () => {
    const firstOf = async (jsm, stream) => (await jsm.streams.info(stream)).state.first_seq;

    test('lose only what every group has acked', async () => {
      const { topic, transport, jsm } = await setUp({ retention: 0 });
      const slow = await hold(transport, topic);
      await collect(transport, topic);
      await transport.publish(topic, messages(1, 2, 3, 4, 5));
      await until(() => slow.deliveries.length === 5);
      await slow.deliveries[2].retry(600_000);
      await Promise.all(slow.deliveries.map((delivery) => delivery.ack()));
      await expect.poll(() => firstOf(jsm, topic)).toBe(3);
      await quiet(1600);
      expect(await firstOf(jsm, topic)).toBe(3);
      await slow.subscription.close();
      await transport.removeGroup(topic, 'g');
      await expect.poll(() => firstOf(jsm, topic)).toBe(6);
    });

    test('wait for a stopped group only as far as its own topic goes', async () => {
      const { topic, transport, jsm } = await setUp({ retention: 0 });
      await collect(transport, `${topic}.*`);
      await transport.provision(`${topic}.rare`, { group: 'stopped' });
      for (const end of ['a', 'a', 'rare', 'a']) {
        await transport.publish(`${topic}.${end}`, messages(end));
      }
      const stream = await jsm.streams.find(`${topic}.a`);
      await expect.poll(() => firstOf(jsm, stream)).toBe(3);
    });

    test('keep what is young, and all of a stream that was made elsewhere', async () => {
      const { topic, transport, jsm } = await setUp({ retention: 3000 });
      const foreign = unique();
      await jsm.streams.add({ name: foreign, subjects: [foreign] });
      for (const each of [topic, foreign]) {
        await collect(transport, each);
        await transport.publish(each, messages(1, 2));
      }
      await quiet(2500);
      const publishedAt = Date.now();
      await transport.publish(topic, messages(3));
      await until(async () => (await firstOf(jsm, topic)) >= 3);
      await until(async () => (await firstOf(jsm, topic)) === 4);
      expect(Date.now() - publishedAt).toBeGreaterThanOrEqual(3000);
      expect(await firstOf(jsm, foreign)).toBe(1);
    });
  });
});
