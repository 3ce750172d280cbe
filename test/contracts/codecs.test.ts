import fc from 'fast-check';
import { bytes, ConfigError, command, event, json, query, text, ValidationError } from 'millrace';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { wire } from './wire.js';

const little = (source) => Buffer.from(source, 'utf16le');
const big = (source) => little(source).swap16();
const nested = (depth) => JSON.parse('['.repeat(depth) + ']'.repeat(depth));

describe('json()', () => {
  const source = '{"name":"Zoë 🌊"}';

  test.each([
    ['UTF-8 with a mark', Buffer.from(`\uFEFF${source}`)],
    ['UTF-16LE with a mark', little(`\uFEFF${source}`)],
    ['UTF-16BE with a mark', big(`\uFEFF${source}`)],
    ['UTF-16LE', little(source)],
    ['UTF-16BE', big(source)],
    ['CRLF around it', `\r\n${source}\r\n`],
  ])('decodes %s like clean JSON', async (_, payload) => {
    expect(await (await wire(json())).receive(payload)).toEqual({ data: { name: 'Zoë 🌊' } });
  });

  test.each([
    [Buffer.from('"hunter2 é"', 'latin1'), 'not valid UTF-8 at byte 9 (0xe9)'],
    [little('"hunter2"').subarray(0, -1), 'odd number of bytes'],
    [little('"hunter2\uD800"'), 'broken at position 8'],
    ['{"a": hunter2}', 'unexpected character at position 6'],
    ['{"a": "hunter2', 'breaks off at position 14'],
    ['{"a": 1} hunter2', 'unexpected character at position 9'],
    ['', 'it is empty'],
  ])('poisons a broken payload with its cause, unquoted (%#)', async (payload, cause) => {
    const { reason } = await (await wire(json())).receive(payload);
    expect(reason).toContain(cause);
    expect(reason).not.toContain('hunter2');
  });

  test.each([
    [{ a: [Number.NaN] }, 'a[0] is NaN'],
    [{ a: 1n }, 'a is a bigint'],
    [{ a: new Map() }, 'a is a Map'],
    [{ a: new Date(Number.NaN) }, 'a is an invalid Date'],
    [{ a: { toJSON: () => ({ b: Infinity }) } }, 'a.b is Infinity'],
    [{ a: new ArrayBuffer(1) }, 'a is an ArrayBuffer'],
    [{ a: new Error('lost') }, 'a is an Error'],
    [Promise.resolve(1), 'The data is a Promise'],
    [undefined, 'send null instead'],
  ])('refuses what JSON would lose (%#)', async (data, problem) => {
    await expect((await wire(json())).publish(data)).rejects.toThrow(problem);
  });

  test('keeps __proto__ as data', async () => {
    const { data } = await (await wire(json())).receive('{"__proto__":{"admin":true}}');
    expect(Object.keys(data)).toEqual(['__proto__']);
    expect(data.admin).toBeUndefined();
  });
});

test.each([
  ['json', json(), fc.json().map((source) => JSON.parse(source)), JSON.stringify],
  ['text', text(), fc.string({ unit: 'binary' }), String],
  ['bytes', bytes(), fc.uint8Array(), (data) => [...data]],
])('%s() gives any data back', async (_, codec, arbitrary, comparable) => {
  const { roundTrip } = await wire(codec);
  const property = fc.asyncProperty(arbitrary, async (data) => {
    expect(comparable(await roundTrip(data))).toEqual(comparable(data));
  });
  await fc.assert(property, { numRuns: 50 });
});

test("text() drops a foreign byte-order mark, keeps the sender's, and replaces nothing", async () => {
  const { receive, roundTrip, publish } = await wire(text());
  expect(await receive(big('\uFEFFé'))).toEqual({ data: 'é' });
  expect(await roundTrip('\uFEFFé')).toBe('\uFEFFé');
  expect((await receive(Uint8Array.of(0x61, 0xff))).reason).toContain('UTF-8 at byte 1');
  await expect(publish('\uD800')).rejects.toThrow('half of a surrogate pair');
  await expect(publish(1)).rejects.toThrow('must be a string');
});

test('bytes() sends a copy, and only of bytes', async () => {
  const { publish, handled } = await wire(bytes());
  const data = Uint8Array.of(1);
  const publishing = publish(data);
  data[0] = 2;
  await publishing;
  await expect.poll(() => handled[0]?.[0]).toBe(1);
  await expect(publish('text')).rejects.toThrow('must be a Uint8Array');
});

test("a codec of one's own can add metadata", async () => {
  const { roundTrip, sent } = await wire({
    encode: (data) => ({ payload: Buffer.from(data, 'hex'), data, metadata: { format: 'hex' } }),
    decode: ({ payload }) => Buffer.from(payload).toString('hex'),
  });
  expect(await roundTrip('c0ffee')).toBe('c0ffee');
  expect(sent[0].metadata.format).toBe('hex');
});

describe('limits', () => {
  test.each([
    ['payloadBytes', 10, 'x'.repeat(8), 'x'.repeat(9), {}],
    ['metadataBytes', 200, 1, 1, { note: 'x'.repeat(200) }],
    ['jsonDepth', 3, nested(3), nested(4), {}],
    ['jsonDepth', 3, nested(3), { toJSON: () => nested(4) }, {}],
  ])('%s refuses a publish and poisons a receipt', async (limit, value, fits, over, metadata) => {
    const { roundTrip, publish, receive } = await wire(json(), { limits: { [limit]: value } });
    expect(await roundTrip(fits)).toEqual(fits);
    await expect(publish(over, { metadata })).rejects.toThrow(ValidationError);
    await expect(publish(over, { metadata })).rejects.toThrow(`limits.${limit}`);
    expect((await receive(JSON.stringify(over), metadata)).reason).toContain(`limits.${limit}`);
  });

  test('the defaults stop a cycle and a payload built to overflow the stack', async () => {
    const { publish, receive } = await wire(json());
    const cycle = [];
    cycle.push(cycle);
    await expect(publish(cycle)).rejects.toThrow('more than 256 levels');
    const { reason } = await receive('['.repeat(100_000) + ']'.repeat(100_000));
    expect(reason).toContain('more than 256 levels');
  });
});

test.each([
  [() => event('', z.string()), 'name must be'],
  [() => event('a', { id: 'string' }), 'schema must be'],
  [() => event('a', json), 'schema must be'],
  [() => event('a', json(), { reply: json() }), '"reply" is not an option'],
  [() => command('a', json(), { key: 'id', topic: '' }), /topic must be.*key must be/s],
  [() => query('a', json()), 'reply must be'],
  [() => query('a', json(), { reply: json(), key: String }), '"key" is not an option'],
])('a bad definition is refused (%#)', (define, problem) => {
  expect(define).toThrow(ConfigError);
  expect(define).toThrow(problem);
});
