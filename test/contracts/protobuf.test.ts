import { createRequire } from 'node:module';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { event } from 'millrace';
import { proto } from 'millrace/protobuf';
import protobuf from 'protobufjs';
import { describe, expect, test } from 'vitest';
import { textOf } from '../support/helpers.js';
import { ROOT } from '../support/processes.js';
import { wire } from './wire.js';

const require = createRequire(import.meta.url);
const file = join(ROOT, 'test/fixtures/shop.proto');
const Loaded = protobuf.loadSync(file).lookupType('shop.Order');

async function generate() {
  const { main } = require('protobufjs-cli/pbjs');
  const source = await promisify(main)(['-t', 'static-module', '-w', 'commonjs', file]);
  const module = { exports: {} };
  new Function('require', 'module', source)(require, module);
  return module.exports.shop.Order;
}
const Generated = await generate();

const order = {
  orderId: 'o-é',
  cents: 1200,
  state: 1,
  lines: [{ count: 2, weight: 0.5 }],
  token: Buffer.from('hi'),
  stock: { a: -1 },
};
const mapped = { ...order, cents: '1200', state: 'PAID', token: 'aGk=' };
const plain = (message) => Loaded.toObject(message, { longs: Number });

describe.each([
  ['a loaded type', Loaded, {}],
  ['a generated class', Generated, { reflection: Loaded }],
])('%s', (_, Order, forJson) => {
  const asJson = () => wire(proto(Order, { format: 'json', ...forJson }));

  test('travels as binary, and ignores unknown fields', async () => {
    const { roundTrip, receive, sent } = await wire(proto(Order));
    expect(plain(await roundTrip(order))).toEqual(order);
    expect(plain(Loaded.decode(sent[0].payload))).toEqual(order);
    expect((await receive(Uint8Array.of(0x78, 1, 0x0a, 1, 0x61))).data.orderId).toBe('a');
  });

  test('travels as proto3 JSON, and reads either spelling in any encoding', async () => {
    const { roundTrip, receive, sent } = await asJson();
    expect(plain(await roundTrip(order))).toEqual(order);
    expect(JSON.parse(textOf(sent[0]))).toEqual(mapped);
    const foreign = '\uFEFF{"order_id":"a","cents":"9007199254740993","later":1}';
    const { data } = await receive(Buffer.from(foreign, 'utf16le'));
    expect([data.orderId, String(data.cents)]).toEqual(['a', '9007199254740993']);
  });

  test.each([
    [{ orderId: 1 }, 'orderId'],
    [{ lines: [{ count: 'two' }] }, 'count'],
    [{ lines: [{ count: -1 }] }, 'lines[0].count'],
    [{ stock: { a: 2 ** 31 } }, 'stock.a'],
    [{ cents: 2 ** 70 }, 'cents'],
    [{ orderId: 'a\uD800' }, 'utf-8'],
    [null, 'object expected'],
  ])('refuses to send what a field cannot hold (%#)', async (data, field) => {
    await expect((await wire(proto(Order))).publish(data)).rejects.toThrow(field);
  });

  test('rounds a float, and sends a received message on', async () => {
    const { roundTrip } = await wire(proto(Order));
    const received = await roundTrip({ ...order, lines: [{ weight: 0.1 }, { weight: NaN }] });
    expect(received.lines[0].weight).toBe(Math.fround(0.1));
    expect(plain(await roundTrip(received))).toEqual(plain(received));
  });

  test.each([
    ['a cut string', [0x0a, 5, 0x61]],
    ['a cut number', [0x10, 0x80]],
    ['a bad wire type', [0x7f, 1]],
    ['invalid UTF-8', [0x0a, 2, 0x61, 0xff]],
  ])('poisons %s with its position', async (_, payload) => {
    const { reason } = await (await wire(proto(Order))).receive(Uint8Array.from(payload));
    expect(reason).toMatch(/broken protobuf near byte \d/);
  });

  test.each([
    ['{"cents":"hunter2"}', 'cents'],
    ['{"gift":"hunter2"}', 'gift'],
    ['{"orderId":424242}', 'orderId'],
    ['{"token":424242}', 'token'],
    ['{"lines":[{"count":-424242}]}', 'count'],
    ['{"lines":[{"weight":"hunter2"}]}', 'weight'],
    ['{"lines":["hunter2"]}', 'Line'],
    ['"hunter2"', 'Order'],
  ])('names the field of %s, but not its value', async (payload, field) => {
    const { reason } = await (await asJson()).receive(payload);
    expect(reason).toContain(field);
    expect(reason).not.toMatch(/hunter2|424242/);
  });
});

test.each([
  [({ orderId }) => (orderId ? undefined : 'needs an id'), 'needs an id'],
  [async ({ orderId }) => orderId !== '', 'hook refused'],
  [({ orderId }) => orderId !== '' || Promise.reject(new Error('thrown')), 'thrown'],
])('the validate hook runs at both ends (%#)', async (validate, reason) => {
  const { roundTrip, publish, receive } = await wire(proto(Loaded, { validate }));
  expect((await roundTrip({ orderId: 'a' })).orderId).toBe('a');
  await expect(publish({})).rejects.toThrow(reason);
  expect((await receive('')).reason).toContain(reason);
});

test.each([
  [() => proto(undefined), 'lookupType()'],
  [() => proto(Loaded, { format: 'text' }), 'format must be'],
  [() => proto(Generated, { format: 'json' }), 'as reflection'],
  [() => event('a', Loaded), 'proto(Type)'],
  [() => event('a', Generated), 'proto(Type)'],
])('a bad definition is refused (%#)', (define, problem) => {
  expect(define).toThrow(problem);
});
