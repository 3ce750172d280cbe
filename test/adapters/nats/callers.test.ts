import { createMessage, query, RejectedError } from 'millrace';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { nats } from '../../../scripts/brokers/nats.js';
import { describeBroker } from '../../support/brokers.js';
import { testService, unique, until } from '../../support/helpers.js';
import { runScript } from '../../support/processes.js';
import { bare, expectReplies, failureOf, headersOf, hold, messages, open } from './support.js';

const timeout = 30_000;
const pairsOf = (msg) => [...(msg.headers ?? [])];

describeBroker(nats, 'nats plain callers', (broker) => {
  test('get their payload and headers back from the echo example', async () => {
    const env = { MILLRACE_URL: broker.url };
    const service = runScript('examples/echo/service.ts', { env });
    await service.printed(/echo ready/);
    const args = ['echo.a.b', 'hi', 'Tag:1', 'Tag:2', 'Link:x:y'];
    const client = runScript('examples/echo/client.ts', { env, args });

    const { nc } = await bare(broker.url);
    const everyByte = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
    const odd = [
      ['Status', 'x'],
      ['a(b)', 'ż'],
      ['empty', ''],
      ['tag', '1'],
      ['Tag', '2'],
    ];
    const meaningful = [
      ['name', 'Ada'],
      ['correlation_id', 'c'],
      ['__proto__', 'p'],
    ];
    for (const [payload, ...pairs] of [
      [Buffer.alloc(0)],
      [everyByte, ...odd],
      [Buffer.alloc(1_000_000, 7), ['a', '1'], ['a', '2'], ['a', '1']],
      [Buffer.from('{"error":1}'), ...meaningful],
    ]) {
      const headers = pairs.length > 0 ? headersOf(...pairs) : undefined;
      const reply = await nc.request('echo.any', payload, { headers, timeout });
      expect(payload.equals(reply.data)).toBe(true);
      expect(pairsOf(reply)).toEqual(pairsOf({ headers }));
    }

    expect(await client.ended).toBe(0);
    expect(client.lines).toEqual(['Tag: 1', 'Tag: 2', 'Link: x:y', 'hi']);
    await service.printed(/^echo\.a\.b: 2 bytes$/);
    expect(await service.kill('SIGTERM')).toBe(0);
  });

  test('get a result or a structured error, and no header', async () => {
    const Halve = query(unique(), z.number(), { reply: z.number() });
    const app = testService({ transport: broker.url });
    app.handle(Halve, (number) => {
      if (number < 0) throw new Error('It broke');
      if (number % 2) throw new RejectedError('ODD', 'Only even numbers');
      return number / 2;
    });
    await app.start();
    const { nc } = await bare(broker.url);
    const ask = async (payload) => {
      const reply = await nc.request(Halve.topic, payload, { timeout });
      expect(pairsOf(reply)).toEqual([]);
      return reply.json();
    };
    expect(await ask('8')).toBe(4);
    expect(await ask('7')).toEqual({ error: { code: 'ODD', message: 'Only even numbers' } });
    const failure = (message) => ({ error: { code: expect.stringMatching(/^[A-Z_]+$/), message } });
    expect(await ask('-2')).toEqual(failure('It broke'));
    expect(await ask('"eight"')).toEqual(failure(expect.stringContaining('number')));
    expect(await ask('{')).toEqual(failure(expect.stringContaining('JSON')));
  });

  test('are shared by the replicas of a wildcard handler, which see the subject', async () => {
    const name = unique();
    const Who = query(name, z.null(), { reply: z.array(z.string()), topic: `${name}.*` });
    let calls = 0;
    for (const replica of ['a', 'b']) {
      const app = testService({ name, transport: broker.url });
      app.handle(Who, (_, ctx) => {
        calls++;
        return [replica, ctx.publishedTo];
      });
      await app.start();
    }
    const { nc } = await bare(broker.url);
    const subjects = Array.from({ length: 60 }, (_, n) => `${name}.${n}`);
    const replies = await Promise.all(
      subjects.map(async (subject) => (await nc.request(subject, 'null', { timeout })).json()),
    );
    expect(replies.map(([, subject]) => subject)).toEqual(subjects);
    expect(new Set(replies.map(([replica]) => replica))).toEqual(new Set(['a', 'b']));
    expect(calls).toBe(60);
  });

  test('like a Millrace requester, leave no stream behind', async () => {
    const transport = await open({ url: broker.url });
    await expectReplies(transport);
    await transport.publish(`millrace.reply.${unique()}`, messages('late'), { transient: true });
    const { jsm } = await bare(broker.url);
    expect(await jsm.streams.names('millrace.reply.>').next()).toEqual([]);
  });

  test("can aim a reply at no system subject, and have no server's header reflected", async () => {
    const topic = unique();
    const { deliveries } = await hold(await open({ url: broker.url }), topic, { transient: true });
    const { nc } = await bare(broker.url);
    for (const reply of [undefined, `$${topic}.system`, `${topic}.*`]) {
      nc.publish(topic, '', { reply });
    }
    const headers = headersOf(['Nats-Rollup', 'all'], ['a', '1'], ['a', '2'], ['b', '1']);
    const answer = nc.request(topic, '', { headers, timeout });
    await until(() => deliveries.length === 4);
    expect(deliveries.map(({ respond }) => Boolean(respond))).toEqual([false, false, false, true]);

    const { respond } = deliveries[3];
    const tooLarge = await failureOf(respond(createMessage(Buffer.alloc(2 ** 20 + 1))));
    expect(tooLarge.message).toContain('over the nats limit');
    await respond(createMessage('', { metadata: { 'Nats-Rollup': 'all', a: '3' } }));
    expect(pairsOf(await answer).map(([name]) => name)).toEqual(['a', '_millrace_escaped']);
    expect((await answer).headers.values('a')).toEqual(['3']);
    // The caller's inbox is gone by now.
    await nc.close();
    await respond(createMessage('late'));
  });
});
