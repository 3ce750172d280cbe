import fc from 'fast-check';
import { createMessage } from 'millrace';
import { describe, expect, test } from 'vitest';
import { fromHeaders, toHeaders } from '../../src/core/adapter/headers.js';
import { brokerName } from '../../src/core/adapter/names.js';

describe('headers', () => {
  const rules = {
    fits: (name, value) => /^\w+$/.test(name) && /^[!-~]+$/.test(value),
    maxCount: 5,
  };
  const read = (headers) => fromHeaders(headers, Buffer.alloc(0), () => 'fallback');

  test('carry any id and metadata within the rules', () => {
    const text = fc.oneof(
      fc.string({ unit: 'binary' }),
      fc.stringMatching(/^\w+$/),
      fc.constantFrom('__proto__', '_millrace_escaped', '_millrace_broker_due', 'name'),
    );
    fc.assert(
      fc.property(text.filter(Boolean), fc.array(fc.tuple(text, text)), (id, entries) => {
        const message = createMessage('', { id, metadata: Object.fromEntries(entries) });
        const headers = toHeaders(message, rules);
        expect(headers.length).toBeLessThanOrEqual(5);
        expect(headers.flat().join('')).toMatch(/^[ -~]*$/);
        expect(read(headers).id).toBe(id);
        expect(new Map(Object.entries(read(headers).metadata))).toEqual(new Map(entries));
      }),
    );
  });

  test('keep their stored layout', () => {
    const message = createMessage('', { id: 'm-1', metadata: { a: '1', note: 'ż\n' } });
    expect(toHeaders(message, rules)).toEqual([
      ['_watermill_message_uuid', 'm-1'],
      ['a', '1'],
      ['_millrace_escaped', '{"v":1,"metadata":{"note":"\\u017c\\n"}}'],
    ]);
  });

  test('give the name a header of its own when there are too many', () => {
    const metadata = { a: '1', b: '2', c: '3', d: '4', name: 'placed' };
    expect(toHeaders(createMessage('', { metadata }), rules)).toContainEqual(['name', 'placed']);
  });

  test("keep a peer's id when it has copied the escaped header", () => {
    const [, escaped] = toHeaders(createMessage('', { id: 'two words' }), rules);
    expect(read([['_watermill_message_uuid', 'peer'], escaped]).id).toBe('peer');
    expect(read([]).id).toBe('fallback');
  });

  test.each(['{"v":2}', '{', 'null', '{"v":1,"metadata":{"a":1}}'])('refuse %s', (text) => {
    expect(() => read([['_millrace_escaped', text]])).toThrow(/broken, or is from a later version/);
  });
});

describe('broker names', () => {
  const noDots = { forbidden: /[^\w-]/, maxLength: 40 };
  const withDots = { forbidden: /[^\w.-]/, maxLength: 40 };

  test('keep their stored recipe', () => {
    expect(brokerName(['order_events'], noDots)).toBe('order_events');
    expect(brokerName(['orders.placed'], noDots)).toBe('orders__placed');
    expect(brokerName(['orders.placed', 'my_group'], withDots)).toBe('orders.placed_my_group');
    expect(brokerName(['a b'], noDots)).toBe('a_b--541e27fe8b97');
  });

  test.each([noDots, withDots])('never collide, and keep to the rules', (rules) => {
    const letters = ['a', '.', '_', 'ż'];
    const longer = (words) => words.flatMap((word) => letters.map((letter) => word + letter));
    const words = [...letters, ...longer(letters), ...longer(longer(letters)), 'a'.repeat(255)];
    const singles = [...words, brokerName(['ż'], rules)].map((word) => [word]);
    const pairs = words.flatMap((topic) => words.map((group) => [topic, group]));

    for (const all of [singles, pairs]) {
      const names = all.map((parts) => brokerName(parts, rules));
      expect(new Set(names).size).toBe(all.length);
      expect(names.filter((name) => rules.forbidden.test(name) || name.length > 40)).toEqual([]);
    }
  });
});
