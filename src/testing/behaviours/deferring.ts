import assert from 'node:assert/strict';
import { ConfigError } from '../../core/errors.js';
import { createMessage } from '../../core/message.js';
import { LONGEST_DELAY } from '../../core/publish-options.js';
import { type Behaviour, idsOf, type Listener, numbered, type Rig } from '../rig.js';

/** Subscribes, and notes when each message first arrives. */
async function listenTimed(
  rig: Rig,
  group: string | undefined,
): Promise<[Listener, Map<string, number>]> {
  const times = new Map<string, number>();
  const listener = await rig.listen({
    group,
    onDelivery(delivery) {
      if (!times.has(delivery.message.id)) times.set(delivery.message.id, Date.now());
      return delivery.ack();
    },
  });
  return [listener, times];
}

/** Delayed and unique publishing. */
export const deferringBehaviours: Behaviour[] = [
  {
    name: 'delivers a delayed message unchanged, as a first attempt, once and never early',
    async run(rig) {
      const { groups, broadcast } = rig.transport.capabilities;
      const names: (string | undefined)[] = [rig.group];
      if (groups) names.push(`${rig.group}.other`);
      if (broadcast) names.push(undefined);
      const listeners = await Promise.all(names.map((group) => listenTimed(rig, group)));
      const wide = Array.from({ length: 12 }, (_, at) => [`key${at}`, String(at)]);
      const metadata = { partition_key: 'k', note: ' ż\n', ...Object.fromEntries(wide) };
      const payload = Buffer.from([0, 255, 1]);
      const messages = ['brief', 'later', 'dated'].map((id) =>
        createMessage(payload, { id, metadata }),
      );
      const [brief, later, dated] = messages.map((message) => [message]);
      const sentAt = Date.now();
      const due = new Map([
        ['brief', sentAt + 5],
        ['later', sentAt + 1200],
        ['dated', sentAt + 1500],
      ]);
      await rig.transport.publish(rig.topic, brief ?? [], { delay: 5 });
      await rig.transport.publish(rig.topic, later ?? [], { delay: 1200 });
      await rig.transport.publish(rig.topic, dated ?? [], { at: new Date(sentAt + 1500) });

      for (const [listener] of listeners) await rig.untilReceived(messages, listener);
      await rig.quiet();
      for (const [{ deliveries }, times] of listeners) {
        assert.equal(deliveries.length, 3);
        for (const { message, attempt, abandoned } of deliveries) {
          assert.ok(Number(times.get(message.id)) >= Number(due.get(message.id)), 'it came early');
          assert.deepEqual([attempt, abandoned], [1, false]);
          assert.deepEqual({ ...message.metadata }, metadata);
          assert.deepEqual(Buffer.from(message.payload), payload);
        }
      }
    },
  },
  {
    name: 'lets no long delay hold up a short one or an undelayed message',
    async run(rig) {
      const listener = await rig.listen({ prefetch: 2 });
      const sameKey = (): string => 'k';
      for (const delay of [LONGEST_DELAY, 3_600_000, 600_000]) {
        await rig.transport.publish(rig.topic, numbered(10, `${delay}-`, sameKey), { delay });
      }
      const [short, past] = [numbered(20, 'short', sameKey), numbered(1, 'past', sameKey)];
      const plain = numbered(5, 'plain', sameKey);
      await rig.transport.publish(rig.topic, short, { delay: 300 });
      await rig.transport.publish(rig.topic, past, { at: new Date(0) });
      await rig.transport.publish(rig.topic, plain);
      await rig.untilReceived([...short, ...past, ...plain], listener);
      await rig.quiet();
      assert.equal(listener.deliveries.length, 26);
    },
  },
  {
    name: 'keeps a delayed message while no client is connected',
    async run(rig) {
      const sender = await rig.connect();
      await sender.provision(rig.topic, { group: rig.group });
      const messages = numbered(3);
      await sender.publish(rig.topic, messages, { delay: 700 });
      await sender.close();
      await rig.quiet(1000);
      await rig.untilReceived(messages, await rig.listen());
    },
  },
  {
    name: 'refuses a delay over 30 days, and options that exclude each other',
    async run({ transport, topic }) {
      const wrong = [
        { delay: LONGEST_DELAY + 1 },
        { delay: -1 },
        { at: new Date(Number.NaN) },
        { delay: 1, at: new Date() },
        { delay: 1, transient: true },
        ...(transport.capabilities.deduplicates ? [] : [{ unique: true }]),
      ];
      for (const options of wrong) {
        await assert.rejects(transport.publish(topic, numbered(1), options), ConfigError);
      }
    },
  },
  {
    name: 'keeps one of the unique messages with one id, from any number of senders',
    needs: ['deduplicates'],
    async run(rig) {
      const other = `${rig.topic}.other`;
      const [listener, elsewhere] = [await rig.listen(), await rig.listen({ topic: other })];
      const senders = [rig.transport, await rig.connect(), await rig.connect()];
      const messages = numbered(5);
      const unique = { unique: true };
      await Promise.all(senders.map((sender) => sender.publish(rig.topic, messages, unique)));
      await rig.untilReceived(messages, listener);
      await rig.transport.publish(rig.topic, messages, unique);
      await rig.transport.publish(other, messages, unique);
      await rig.transport.publish(rig.topic, numbered(1));
      await rig.untilReceived(messages, elsewhere);
      await rig.nth(6, listener);
      await rig.quiet();
      assert.deepEqual(idsOf(listener).sort(), ['m0', 'm0', 'm1', 'm2', 'm3', 'm4']);
      assert.deepEqual({ ...listener.deliveries[0]?.message.metadata }, { n: '0' });
    },
  },
];
