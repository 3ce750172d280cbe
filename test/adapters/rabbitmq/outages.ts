import { describe, expect, onTestFinished, test } from 'vitest';
import { collect, recordingLogger, textOf, unique, until } from '../../support/helpers.js';
import { runScript } from '../../support/processes.js';
import { failureOf, hold, messages, open, queueState, range, relay, seen } from './support.js';

/** Lost connections, alarms and the broker's own limits, on a node that the tests may disturb. */
export function describeOutages(node) {
  describe('in an outage', () => {
    test('each lost connection counts, past 20, and a stale ack settles nothing', async () => {
      const [way, topic] = [await relay(node.port), unique()];
      const direct = await open({ url: node.url });
      await direct.provision(topic, { group: 'g' });
      await direct.publish(topic, messages('x'));
      for (let count = 1; count <= 21; count++) {
        const transport = await open({ url: way.url });
        const { subscription, nth } = await hold(transport, topic);
        const delivery = await nth(1);
        expect(delivery).toMatchObject({ attempt: count, abandoned: count > 1 });
        subscription.stopIntake();
        way.cut();
        await until(() => !delivery.active);
        await delivery.ack();
        await transport.close();
      }
    });

    test('every kind of subscription heals, with one warning each', async () => {
      const [way, topic, logger] = [await relay(node.port), unique(), recordingLogger()];
      const transport = await open({ url: way.url, logger });
      const kinds = [{ group: 'g' }, {}, { transient: true }, { group: 'g', transient: true }];
      const listeners = await Promise.all(kinds.map((options) => hold(transport, topic, options)));
      way.cut();
      await until(() => logger.lines.filter(({ msg }) => /live again/.test(msg)).length === 4);
      await transport.publish(topic, messages('x'));
      await transport.publish(topic, messages('x'), { transient: true });
      for (const { nth } of listeners) await nth(1);
      expect(logger.lines.filter(({ level }) => level === 'warn')).toHaveLength(4);
    });

    test('publishes keep their order through lost connections', async () => {
      const [way, topic] = [await relay(node.port), unique()];
      const received = await collect(await open({ url: node.url }), topic);
      const transport = await open({ url: way.url, timeout: 60_000 });
      const publishes = messages(...range(5000)).map((each) => transport.publish(topic, each));
      for (const at of [0, 2000]) await publishes[at].then(way.cut);
      await Promise.all(publishes);
      const firsts = () => [...new Set(received.map(textOf))].map(Number);
      await until(() => firsts().length === 5000);
      expect(firsts()).toEqual(range(5000));
    });

    test('a silent consumer loses its messages after the lease, and knows it', async () => {
      const [way, topic] = [await relay(node.port), unique()];
      const transport = await open({ url: way.url, lease: 4000, timeout: 3000 });
      const direct = await open({ url: node.url });
      const silent = await hold(transport, topic);
      await transport.publish(topic, messages('x'));
      const delivery = await silent.nth(1);
      way.silence();
      const heir = await hold(direct, topic);

      expect(await failureOf(transport.publish(topic, messages('y')))).toMatchObject({
        code: 'OUTCOME_UNKNOWN',
      });
      await heir.nth(1);
      expect(seen(heir.deliveries)).toEqual(['x:2!']);
      await until(() => !delivery.active);
      await expect.poll(() => silent.subscription.health().state).toBe('reconnecting');
      way.cut();
      await expect.poll(() => silent.subscription.health()).toEqual({ state: 'live' });
    });

    test.each(['silence', 'stop'])('a process still exits by itself (%s)', async (fault) => {
      const [way, topic] = [await relay(node.port), unique()];
      const script = runScript('test/adapters/rabbitmq/leaver.ts', { args: [way.url, topic] });
      await script.printed(/^holding$/);
      way[fault]();
      expect(await script.kill('SIGTERM')).toBe(0);
      expect(script.lines).toEqual(['holding', 'closed']);
      way.stop();
      const temporary = `millrace:temporary:${topic}_g`;
      await expect.poll(() => queueState(node.url, temporary)).toBeUndefined();
    });

    test('a reply inbox goes with a requester that stops or is cut off, and a late reply is no error', async () => {
      const [way, direct] = [await relay(node.port), await open({ url: node.url })];
      const [stopped, cut] = [await open({ url: node.url }), await open({ url: way.url })];
      const topics = [unique(), unique()];
      await hold(stopped, topics[0], { transient: true });
      await hold(cut, topics[1], { transient: true });
      const inboxes = async () => (await node.control('list_queues', 'name')).match(/temporary/g);
      await expect.poll(inboxes).toHaveLength(2);
      await stopped.close();
      way.stop();
      await expect.poll(inboxes).toBeNull();
      for (const topic of topics)
        await direct.publish(topic, messages('late'), { transient: true });
    });

    test('an alarm blocks publishes and says so, while acks go on and no retry is lost', async () => {
      const [topic, logger] = [unique(), recordingLogger()];
      const transport = await open({ url: node.url, timeout: 3000, logger });
      const { deliveries, nth } = await hold(transport, topic, { group: 'g', prefetch: 2 });
      await transport.publish(topic, messages('a', 'b', 'c'));
      await nth(2);
      const setWatermark = (share) => node.control('set_vm_memory_high_watermark', share);
      onTestFinished(() => setWatermark('0.4'));
      await setWatermark('0');

      const probe = unique();
      const error = await until(() => failureOf(transport.publish(probe, messages('x'))));
      expect(error.message).toMatch(/blocked publishing \(low on memory\)/);
      const retriedAt = performance.now();
      await deliveries[0].ack();
      await nth(3);
      await deliveries[1].retry(8000);
      await setWatermark('0.4');

      await nth(4);
      expect(performance.now() - retriedAt).toBeGreaterThanOrEqual(8000);
      expect(seen(deliveries).map((each) => each.replace('!', ''))).toEqual([
        'a:1',
        'b:1',
        'c:1',
        'b:2',
      ]);
      expect(logger.lines.map(({ msg }) => msg)).toEqual(
        expect.arrayContaining([
          'RabbitMQ has blocked publishing',
          'RabbitMQ takes publishes again',
        ]),
      );
    });

    test("a message held past the broker's consumer_timeout is lost and comes again", async () => {
      const configure = (timeout, tick) =>
        node.control(
          'eval',
          `application:set_env(rabbit, consumer_timeout, ${timeout}),
           application:set_env(rabbit, channel_tick_interval, ${tick}).`,
        );
      onTestFinished(() => configure(1_800_000, 60_000));
      await configure(500, 200);
      const [transport, topic] = [await open({ url: node.url }), unique()];
      const { nth } = await hold(transport, topic);
      await transport.publish(topic, messages('slow'));
      expect(await nth(2)).toMatchObject({ attempt: 2, abandoned: true });
      expect((await nth(1)).signal.reason.message).toMatch(/acknowledgement .* timed out/);
    });

    test('delayed messages, waiting or due, outlive their sender and a kill of the broker', async () => {
      const [sender, topic] = [await open({ url: node.url }), unique()];
      await sender.provision(topic, { group: 'g' });
      const sentAt = performance.now();
      await sender.publish(topic, messages('due'), { delay: 1 });
      await sender.publish(topic, messages('waiting'), { delay: 8000 });
      await sender.close();
      await node.restart();
      const received = await collect(await open({ url: node.url }), topic, { group: 'g' });
      await until(() => received.some((message) => textOf(message) === 'waiting'));
      expect(performance.now() - sentAt).toBeGreaterThanOrEqual(8000);
      await expect.poll(() => received.map(textOf)).toContain('due');
    });
  });
}
