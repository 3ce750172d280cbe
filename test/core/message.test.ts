import { createMessage, ValidationError } from 'millrace';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { textOf } from '../support/helpers.js';
import { range } from './rig.js';

describe('createMessage', () => {
  test('copies and freezes its parts, and takes any key as data', () => {
    const bytes = Buffer.from('é');
    const metadata = JSON.parse('{"__proto__":"p"}');
    const message = createMessage(bytes, { id: 'm', metadata });
    bytes.fill(0);
    metadata.later = 'x';
    expect([message.id, textOf(message)]).toEqual(['m', 'é']);
    expect(Object.entries(message.metadata)).toEqual([['__proto__', 'p']]);
    expect([message, message.metadata].map(Object.isFrozen)).toEqual([true, true]);
  });

  test('takes the id and metadata of another message', () => {
    const original = createMessage('old', { metadata: { a: 'b' } });
    expect(createMessage('new', original)).toEqual({ ...original, payload: Buffer.from('new') });
  });

  test.each([
    [{}, undefined],
    ['\ud800', undefined],
    ['x', { id: '' }],
    ['x', { id: 1 }],
    ['x', { metadata: { n: 1 } }],
    ['x', { metadata: new Map() }],
    ['x', { tenant: 'acme' }],
    ['x', 'an-id'],
    ['x', null],
  ])('refuses %j with %j', (payload, options) => {
    expect(() => createMessage(payload, options)).toThrow(ValidationError);
  });

  test('makes distinct ULIDs that start with the time', () => {
    const now = vi.spyOn(Date, 'now').mockReturnValue(32 ** 8 + 31);
    onTestFinished(() => now.mockRestore());
    const ids = range(2000).map(() => createMessage('').id);
    expect(new Set(ids).size).toBe(2000);
    expect(ids.filter((id) => !/^010000000Z[0-9A-HJKMNP-TV-Z]{16}$/.test(id))).toEqual([]);
    now.mockReturnValue(32 ** 8 + 32);
    expect(createMessage('').id).toMatch(/^0100000010/);
  });
});
