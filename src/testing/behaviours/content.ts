import assert from 'node:assert/strict';
import { ConfigError, ValidationError } from '../../core/errors.js';
import { createMessage, type Message } from '../../core/message.js';
import { type Behaviour, idsOf, numbered, type Rig } from '../rig.js';

const AWKWARD_METADATA: Record<string, string> = Object.fromEntries([
  ['__proto__', 'data'],
  ['constructor', 'data'],
  ['', 'an empty key'],
  ['empty', ''],
  ['lines', 'one\r\ntwo\nthree'],
  ['padded', '  both sides\t'],
  ['zażółć 🧾', 'gęślą 日本語 🧾'],
  ['control', '\u0000\u0007\u001b[31m\uffff'],
  ['percent%41', '%41 %zz =?UTF-8?B?'],
  ['a key: with.odd..signs.', '"quoted" \\ back'],
  ['Case', 'upper'],
  ['case', 'lower'],
  ['long', 'x'.repeat(5000)],
  ['k'.repeat(300), 'a long key'],
  // Names that brokers or Watermill give a meaning.
  ...['_watermill_message_uuid', 'Nats-Msg-Id', 'Nats-Expected-Stream', 'CC', 'BCC', 'x-death']
    .concat('x-delivery-count', 'AWS.TraceHeader', 'MessageGroupId', 'payload', 'metadata')
    .map((name) => [name, 'data']),
  ...Array.from({ length: 10 }, (_, at) => [`key${at}`, String(at)]),
]);

function comparable({ id, metadata, payload }: Message): [string, unknown] {
  const entries = Object.entries(metadata).sort(([a], [b]) => (a < b ? -1 : 1));
  return [id, { metadata: entries, payload: Buffer.from(payload).toString('hex') }];
}

/** Checks the first delivery of each message, and another after a retry. */
async function arriveUnchanged(rig: Rig, messages: readonly Message[]): Promise<void> {
  await rig.seed(messages);
  const { deliveries } = await rig.listen({
    onDelivery: (delivery) => (delivery.attempt === 1 ? delivery.retry(0) : delivery.ack()),
  });
  await rig.until('each message twice', () => deliveries.length >= 2 * messages.length);
  for (const attempt of [1, 2]) {
    const received = deliveries.filter((each) => each.attempt === attempt);
    assert.deepEqual(
      new Map(received.map(({ message }) => comparable(message))),
      new Map(messages.map(comparable)),
    );
  }
}

/** What goes in comes out. */
export const contentBehaviours: Behaviour[] = [
  {
    name: 'has the capabilities that are claimed for it',
    run: async (rig) =>
      assert.deepEqual({ ...rig.transport.capabilities }, { ...rig.harness.capabilities }),
  },
  {
    name: 'keeps the id, metadata and payload of 100 messages from one call',
    run: (rig) => arriveUnchanged(rig, numbered(100)),
  },
  {
    name: 'keeps awkward metadata unchanged',
    run: (rig) =>
      arriveUnchanged(rig, [
        createMessage('all', { metadata: AWKWARD_METADATA }),
        ...Object.entries(AWKWARD_METADATA).map((entry) =>
          createMessage('one', { metadata: Object.fromEntries([entry]) }),
        ),
        createMessage('none'),
      ]),
  },
  {
    name: 'keeps awkward ids unchanged',
    run: (rig) =>
      arriveUnchanged(
        rig,
        [' padded ', 'two\nlines', 'żółw 🐢', '%41', '\u0000', 'i'.repeat(400)].map((id) =>
          createMessage('x', { id }),
        ),
      ),
  },
  {
    name: 'keeps binary, empty and large payloads unchanged',
    run: (rig) =>
      arriveUnchanged(rig, [
        createMessage(Uint8Array.from({ length: 256 }, (_, byte) => byte)),
        createMessage(''),
        createMessage(' \r\n\t'),
        createMessage('\uFEFF🧾\u0000'),
        createMessage('{"Type":"Notification","Message":"not an envelope"}'),
        createMessage(Buffer.alloc(100_000, 'c0ffee', 'hex')),
      ]),
  },
  {
    name: 'delivers two messages that have the same id',
    async run(rig) {
      await rig.seed([createMessage('first', { id: 'same' })]);
      await rig.transport.publish(rig.topic, createMessage('second', { id: 'same' }));
      const listener = await rig.listen();
      await rig.nth(2, listener);
      const texts = listener.deliveries.map(({ message }) =>
        Buffer.from(message.payload).toString(),
      );
      assert.deepEqual(texts.sort(), ['first', 'second']);
    },
  },
  {
    name: 'keeps topics with similar names apart',
    async run(rig) {
      const names = ['a.b', 'a_b', 'a-b', 'A.b', 'a b', 'a/b', 'a:ż', 'a'.repeat(200)];
      const topics = names.map((name) => `${rig.topic}.${name}`);
      const listeners = await Promise.all(topics.map((topic) => rig.listen({ topic })));
      for (const topic of topics)
        await rig.transport.publish(topic, createMessage('', { id: topic }));
      for (const listener of listeners) await rig.nth(1, listener);
      await rig.quiet();
      assert.deepEqual(
        listeners.map((listener) => idsOf(listener)),
        topics.map((topic) => [topic]),
      );
    },
  },
  {
    name: 'refuses a message over its limit, names the limit, and sends none of the batch',
    needs: ['maxMessageBytes'],
    async run(rig) {
      const limit = rig.transport.capabilities.maxMessageBytes;
      const tooLarge = { id: 'large', metadata: {}, payload: new Uint8Array(limit + 1) };
      const listener = await rig.listen();
      await assert.rejects(
        rig.transport.publish(rig.topic, [createMessage('', { id: 'before' }), tooLarge]),
        (error) => error instanceof ValidationError && error.message.includes(String(limit)),
      );
      await rig.transport.publish(rig.topic, createMessage('', { id: 'after' }));
      await rig.nth(1, listener);
      await rig.quiet();
      assert.deepEqual(idsOf(listener), ['after']);
    },
  },
  {
    name: 'refuses options that it does not know or cannot honour',
    async run(rig) {
      const { name, startAtTime, broadcast, groups } = rig.transport.capabilities;
      const names = (word: string) => (error: unknown) =>
        error instanceof ConfigError &&
        error.message.includes(word) &&
        error.message.includes(name);
      await assert.rejects(rig.listen({ prefech: 1 } as object), /prefech/);
      await assert.rejects(rig.transport.publish('', createMessage('')), ValidationError);
      if (!startAtTime) await assert.rejects(rig.listen({ from: new Date() }), names('from'));
      if (!broadcast) await assert.rejects(rig.listen({ group: undefined }), names('group'));
      if (groups) return;
      await rig.listen();
      await assert.rejects(rig.listen({ group: 'second' }), names('group'));
    },
  },
];
