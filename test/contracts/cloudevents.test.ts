import { CloudEvent, HTTP, Kafka } from 'cloudevents';
import { bytes, ConfigError, createMessage, event, json, text, ValidationError } from 'millrace';
import { cloudEvent } from 'millrace/cloudevents';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { collect, openTransport, testService, textOf, until } from '../support/helpers.js';

const TYPE = 'com.example.placed';
const Order = z.object({ id: z.string() });
const TRACE = '00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01';
const BASE = { specversion: '1.0', id: 'e-1', source: '/shop', type: TYPE };
const BLOB = Buffer.from([0, 255, 1, 2]);

async function setUp(schema = Order, options = {}, handler = () => {}) {
  const transport = await openTransport();
  const app = testService({ transport });
  const Placed = event(TYPE, cloudEvent(schema, options));
  const calls = [];
  app.on(Placed, (received, ctx) => {
    calls.push({ received, attempt: ctx.attempt, metadata: ctx.message.metadata, at: Date.now() });
    return handler(received, ctx);
  });
  await app.start();
  const wire = await collect(transport, TYPE);
  const send = (payload, metadata = {}) =>
    transport.publish(
      TYPE,
      createMessage(payload.constructor === Object ? JSON.stringify(payload) : payload, {
        metadata,
      }),
    );
  const first = async () => (await until(() => calls[0])).received;
  const poisoned = () => until(async () => (await app.poison.list())[0]);
  return { app, Placed, calls, wire, send, first, poisoned };
}

describe.each([
  ['HTTP', HTTP, 'structured'],
  ['HTTP', HTTP, 'binary'],
  ['Kafka', Kafka, 'structured'],
  ['Kafka', Kafka, 'binary'],
])("the SDK's %s binding, %#", (_, binding, mode) => {
  const attributes = { ...BASE, subject: 'o-1', time: '2026-01-02T03:04:05.000Z', tenant: 'acme' };
  const sendWith = (send, made) => {
    const { headers, body } = binding[mode](new CloudEvent(made));
    return send(body, JSON.parse(JSON.stringify(headers)));
  };

  test(`is read in ${mode} mode`, async () => {
    const { send, first } = await setUp();
    await sendWith(send, {
      ...attributes,
      datacontenttype: 'application/json',
      data: { id: 'o-1' },
    });
    expect(await first()).toMatchObject({ ...attributes, data: { id: 'o-1' } });
  });

  test(`is read in ${mode} mode with bytes`, async () => {
    const { send, first } = await setUp(bytes());
    await sendWith(send, { ...attributes, datacontenttype: 'image/png', data: BLOB });
    expect(Buffer.from((await first()).data)).toEqual(BLOB);
  });
});

describe('the SDK reads', () => {
  const sent = async (schema, mode, data) => {
    const { app, Placed, wire } = await setUp(schema, { mode, source: '/shop' });
    await app.publish(Placed, { data, subject: 'o-1', tenant: 'acme' }, { id: 'e-1' });
    const message = await until(() => wire[0]);
    return { headers: { ...message.metadata }, body: textOf(message), value: textOf(message) };
  };
  const expected = { ...BASE, subject: 'o-1', tenant: 'acme', data: { id: 'o-1' } };

  test.each([
    ['structured', HTTP],
    ['structured', Kafka],
    ['binary', Kafka],
  ])('%s mode', async (mode, binding) => {
    const read = binding.toEvent(await sent(Order, mode, { id: 'o-1' }));
    expect({ ...read }).toMatchObject(expected);
  });

  test('and validates data_base64', async () => {
    const read = HTTP.toEvent(await sent(bytes(), 'structured', BLOB));
    expect(read.validate()).toBe(true);
    expect(Buffer.from(read.data)).toEqual(BLOB);
  });
});

test.each(['ce_', 'ce-', 'Ce-', 'cloudEvents_', 'cloudEvents:'])(
  'reads the prefix %s',
  async (prefix) => {
    const { send, first } = await setUp();
    const subject = prefix.endsWith('-') ? 'a%20b' : 'a b';
    const entries = Object.entries({ ...BASE, subject }).map(([name, value]) => [
      prefix + name,
      value,
    ]);
    await send({ id: 'o-1' }, Object.fromEntries(entries));
    expect(await first()).toEqual({ ...BASE, subject: 'a b', data: { id: 'o-1' } });
  },
);

describe.each(['structured', 'binary'])('in %s mode', (mode) => {
  test.each([
    [text(), 'żółw\n"'],
    [bytes(), BLOB],
    [json(), 'a string'],
    [json(), null],
    [z.undefined(), undefined],
  ])('carries data of kind %#', async (schema, data) => {
    const { app, Placed, first } = await setUp(schema, { mode });
    await app.publish(Placed, { data });
    expect((await first()).data).toEqual(data);
  });
});

test('passes a received event on with its extensions, and takes one from the SDK', async () => {
  const Billed = event('billed', cloudEvent(Order));
  const { app, Placed } = await setUp(Order, {}, (received, ctx) => ctx.emit(Billed, received));
  const seen = [];
  await app.on(Billed, (received) => seen.push(received)).ready;

  await app.publish(Placed, new CloudEvent({ ...BASE, data: { id: 'o-1' }, rank: 3, vip: true }));

  await expect.poll(() => seen).toMatchObject([{ ...BASE, type: 'billed', rank: 3, vip: true }]);
});

test('tells events on one topic apart by their type, and takes context from extensions', async () => {
  const transport = await openTransport();
  const app = testService({ transport });
  const contracts = ['a', 'b'].map((type) => event(type, cloudEvent(json()), { topic: 'all' }));
  const seen = [];
  app.on(contracts, (_, ctx) =>
    seen.push([ctx.name, ctx.correlationId, ctx.message.metadata.traceparent]),
  );
  await app.start();
  const of = (type) =>
    createMessage(
      JSON.stringify({ ...BASE, type, data: 1, correlationid: 'c-1', traceparent: TRACE }),
    );

  await transport.publish('all', ['unknown', 'b', 'a'].map(of));

  await expect
    .poll(() => seen)
    .toEqual([
      ['b', 'c-1', TRACE],
      ['a', 'c-1', TRACE],
    ]);
});

describe("protoflow's extensions", () => {
  const mirror = { ce_specversion: '1.0', ce_id: 'e-1', ce_source: '/shop', ce_type: TYPE };
  const data = { id: 'o-1' };

  test('give the attempt, its limit and the context, and a requeue starts afresh', async () => {
    const { app, send, calls, poisoned } = await setUp(Order, {}, () =>
      Promise.reject(new Error('No')),
    );
    const [, traceId, parentId] = TRACE.split('-');
    const context = { pf_correlation_id: 'c-1', pf_trace_id: traceId, pf_parent_id: parentId };
    await send({ ...BASE, data, pf_attempt: 2, pf_max_attempts: 4, ...context }, mirror);

    const { id, attempts } = await poisoned();
    expect([attempts, calls.map(({ attempt }) => attempt)]).toEqual([4, [3, 4]]);
    expect(calls[0].metadata).toMatchObject({ correlation_id: 'c-1', traceparent: TRACE });
    expect(calls[0].received).toMatchObject({ data, pf_attempt: 2 });

    await app.poison.requeue(id);
    expect((await until(() => calls[2])).attempt).toBe(1);
  });

  test.each([
    (due) => ({ pf_next_attempt_at: new Date(due).toISOString() }),
    (due) => ({ time: new Date(due - 300).toISOString(), pf_delay_ms: 300 }),
  ])('hold an event until it is due, at no cost in attempts (%#)', async (timing) => {
    const { send, calls, first } = await setUp();
    const due = Date.now() + 300;
    await send({ ...BASE, data, ...timing(due) }, mirror);
    await first();
    expect(calls[0].at).toBeGreaterThanOrEqual(due);
    expect(calls[0].attempt).toBe(1);
  });

  test('send a dead letter to poison unhandled', async () => {
    const { send, calls, poisoned } = await setUp();
    await send({ ...BASE, data, pf_dead_letter: true, pf_error_message: 'Too late' }, mirror);
    expect((await poisoned()).reason).toBe('A dead letter from protoflow: Too late');
    expect(calls).toEqual([]);
  });

  test("leave another type's dead letter alone", async () => {
    const { app, send, first } = await setUp();
    await send({ ...BASE, type: 'another', data, pf_dead_letter: true });
    await send({ ...BASE, data });
    await first();
    await until(() => app.health().handlers[0].held === 0);
    expect(await app.poison.list()).toEqual([]);
  });
});

test.each([
  [{ id: 'o-1' }, {}, /specversion must be "1.0"/],
  [{ ...BASE, source: '' }, {}, /source must be a non-empty string/],
  [{ ...BASE, time: 'noon' }, {}, /time must be an RFC 3339/],
  [{ ...BASE, data_base64: 'not base64!' }, {}, /data_base64 is not base64/],
  [{ ...BASE, data: { id: 1 } }, {}, /id: .*expected string/],
  ['[]', {}, /must be one JSON object/],
  [
    '[]',
    { 'Content-Type': 'application/cloudevents-batch+json' },
    /only application\/cloudevents\+json/,
  ],
  ['{', { 'content-type': 'APPLICATION/CLOUDEVENTS+JSON' }, /not JSON/],
])('poisons %j with its cause', async (payload, metadata, reason) => {
  const { send, poisoned } = await setUp();
  await send(payload, metadata);
  expect((await poisoned()).reason).toMatch(reason);
});

test.each([
  [{ id: 'o-1' }, /given as \{ data \}/],
  [{ data: { id: 1 } }, /expected string/],
  [{ data: { id: 'o' }, Tenant_Id: 'a' }, /named in a-z and 0-9/],
  [{ data: { id: 'o' }, tags: ['a'] }, /tags must be a string, number or boolean/],
  [{ data: { id: 'o' }, share: 0.5 }, /32-bit integer/],
  [{ data: { id: 'o' }, time: new Date(Number.NaN) }, /time must be/],
  [{ data: { id: 'o' }, datacontenttype: 'text/xml' }, /must be a JSON type/],
])('refuses to send %j', async (input, reason) => {
  const { app, Placed } = await setUp();
  const error = await app.publish(Placed, input).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(ValidationError);
  expect(error.message).toMatch(reason);
});

test("keeps a huge extension out of the poison copy's metadata, which brokers limit", async () => {
  const { send, poisoned } = await setUp();
  await send({ ...BASE, data: { id: 'o-1' }, correlationid: 'c'.repeat(100_000) });
  const { reason, message } = await poisoned();
  expect(Object.keys(message.metadata)).toEqual([]);
  expect(reason).toMatch(/type, key and context/);
});

test('refuses a bad definition', () => {
  expect(() => cloudEvent({})).toThrow(ConfigError);
  expect(() => cloudEvent(Order, { mode: 'batched' })).toThrow(/mode must be/);
});
