import { type } from 'arktype';
import { ValidationError } from 'millrace';
import * as v from 'valibot';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { quiet, textOf } from '../support/helpers.js';
import { wire } from './wire.js';

describe.each([
  {
    library: 'Zod',
    order: z.object({ items: z.array(z.object({ price: z.number() })) }),
    length: z.string().transform((text) => text.length),
  },
  {
    library: 'Valibot',
    order: v.object({ items: v.array(v.object({ price: v.number() })) }),
    length: v.pipe(
      v.string(),
      v.transform((text) => text.length),
    ),
  },
  {
    library: 'ArkType',
    order: type({ items: type({ price: 'number' }).array() }),
    length: type('string').pipe((text) => text.length),
  },
])('$library', ({ order, length }) => {
  test('carries valid data, and names the field of invalid data at both ends', async () => {
    const { roundTrip, publish, receive, sent } = await wire(order);
    const bad = { items: [{ price: 1 }, { price: 'free' }] };

    await expect(publish(bad)).rejects.toThrow(ValidationError);
    await expect(publish(bad)).rejects.toThrow('items[1].price');
    expect(await roundTrip({ items: [{ price: 2 }] })).toEqual({ items: [{ price: 2 }] });
    expect(sent).toHaveLength(1);
    expect((await receive(JSON.stringify(bad))).reason).toContain('items[1].price');
  });

  test('sends the input of a transform, and hands on its output', async () => {
    const { roundTrip, sent } = await wire(length);
    expect(await roundTrip('four')).toBe(4);
    expect(textOf(sent[0])).toBe('"four"');
  });
});

test.each([
  ['Zod, enum', z.enum(['a', 'b']), 'hunter2'],
  ['Zod, format', z.email(), 'hunter2'],
  ['Valibot, type', v.number(), 'hunter2'],
  ['Valibot, number', v.string(), 424242],
  ['Valibot, format', v.pipe(v.string(), v.email()), 'hunter2'],
  ['Valibot, bound', v.pipe(v.number(), v.maxValue(5)), 424242],
  ['Valibot, prefix', v.pipe(v.string(), v.startsWith('abcdefg')), 'hunter2'],
  ['Valibot, union', v.union([v.literal('a'), v.number()]), 'hunter2'],
  ['Valibot, date', v.pipe(v.string(), v.toDate()), 'hunter2 x'],
  ['ArkType, literal', type("'a' | 'b'"), 'hunter2'],
  ['ArkType, format', type('string.email'), 'hunter2'],
  ['ArkType, bound', type('number < 5'), 424242],
  ['ArkType, several rules', type('string.email & string > 20 & /^a/'), 'hunter2'],
  ['ArkType, several rules of a number', type('number % 5 < 5'), 424242],
  ['ArkType, narrowed object', type({ a: 'string' }).narrow(() => false), { a: 'hunter2' }],
  ['ArkType, narrowed array', type('string[]').narrow(() => false), ['hunter2']],
  ['ArkType, union', type({ a: '/^x/' }).or({ b: 'number' }), { a: 'hunter2' }],
  ['ArkType, JSON text', type('string.json.parse'), 'hunter2'],
])('a reason names the field and never quotes its value: %s', async (name, field, value) => {
  const wrap = { Zod: z.object, Valibot: v.object, ArkType: type }[name.split(',')[0]];
  const { receive } = await wire(wrap({ secret: field }));
  const { reason } = await receive(JSON.stringify({ secret: value }));
  expect(reason).toContain('secret');
  expect(reason.replace(/"event-\w+"/, '')).not.toMatch(/hunter2|424242/);
});

test('a reason keeps every rule that ArkType lists', async () => {
  const { receive } = await wire(type({ count: 'number % 5 < 5' }));
  expect((await receive('{"count":7}')).reason).toMatch(/count.*multiple of 5.*less than 5/s);
});

test('a reason lists five issues and counts the rest', async () => {
  const { receive } = await wire(z.array(z.string()));
  expect((await receive('[1,2,3,4,5,6,7]')).reason).toMatch(/\[4\]: [^;]*; and 2 more$/);
});

test.each([
  ['Zod', z.string().refine(async (text) => text !== 'taken', 'is in use')],
  [
    'Valibot',
    v.pipeAsync(
      v.string(),
      v.checkAsync(async (text) => text !== 'taken', 'is in use'),
    ),
  ],
])('an asynchronous %s schema is awaited at both ends', async (_, schema) => {
  const { roundTrip, publish, receive } = await wire(schema);
  expect(await roundTrip('free')).toBe('free');
  await expect(publish('taken')).rejects.toThrow('is in use');
  expect((await receive('"taken"')).reason).toContain('is in use');
});

const lookUp = () => Promise.reject(new Error('no lookup'));

// An unhandled rejection fails the run.
test.each([
  ['refinement', z.string().refine(lookUp)],
  ['superRefine', z.string().superRefine(lookUp)],
  ['transform', z.string().transform(lookUp)],
  ['lazy schema', z.lazy(() => z.string().refine(lookUp))],
])('an asynchronous %s that throws fails the message, not the process', async (_, field) => {
  const { receive } = await wire(z.object({ list: z.array(field.optional()) }));
  expect((await receive('{"list":["a"]}')).reason).toContain('no lookup');
  await quiet(20);
});

test('data is checked as JSON delivers it', async () => {
  const at = new Date(0);
  const strict = await wire(z.object({ at: z.date() }));
  await expect(strict.publish({ at })).rejects.toThrow('a Date is a string');
  const coercing = await wire(z.object({ at: z.coerce.date() }));
  expect(await coercing.roundTrip({ at })).toEqual({ at });
});

test('undefined is an empty payload', async () => {
  const { receive, publish, sent } = await wire(z.void());
  expect(await receive('')).toEqual({ data: undefined });
  await publish(undefined);
  await expect.poll(() => sent.map(textOf)).toEqual(['', '']);
  expect((await (await wire(z.string())).receive('')).reason).toContain('the payload is empty');
});
