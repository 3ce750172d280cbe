import assert from 'node:assert/strict';
import { type Behaviour, hold, idsOf, numbered } from '../rig.js';

/** Who gets which message, and from where on. */
export const groupBehaviours: Behaviour[] = [
  {
    name: 'gives every message to every group',
    needs: ['groups'],
    async run(rig) {
      const names = ['a.b', 'a_b', 'a b ż'].map((name) => `${rig.group}.${name}`);
      const listeners = await Promise.all(names.map((group) => rig.listen({ group })));
      const messages = numbered(50);
      await rig.transport.publish(rig.topic, messages);
      for (const listener of listeners) await rig.untilReceived(messages, listener);
      assert.equal(idsOf(...listeners).length, 150);
    },
  },
  {
    name: 'shares the messages of a group among its members, each to one',
    async run(rig) {
      const slowly = { prefetch: 2, onDelivery: hold };
      const members = [
        await rig.listen(slowly),
        await rig.listen({ ...slowly, transport: await rig.connect() }),
      ];
      const messages = numbered(60, 'm', (at) => `key-${at}`);
      await rig.transport.publish(rig.topic, messages);
      for (const member of members) await rig.nth(1, member);
      await rig.until('all messages', () => {
        for (const { deliveries } of members)
          for (const delivery of deliveries) void delivery.ack();
        return new Set(idsOf(...members)).size === messages.length;
      });
      assert.equal(idsOf(...members).length, messages.length);
    },
  },
  {
    name: 'retries a message for the group that asked, and no other',
    needs: ['groups'],
    async run(rig) {
      const bystander = await rig.listen({ group: `${rig.group}.other` });
      const failing = await rig.listen({
        onDelivery: (each) => (each.attempt < 3 ? each.retry(10) : each.ack()),
      });
      await rig.transport.publish(rig.topic, numbered(1));
      await rig.nth(3, failing);
      await rig.nth(1, bystander);
      await rig.quiet();
      assert.deepEqual(idsOf(bystander), ['m0']);
    },
  },
  {
    name: 'starts each new group at the oldest message',
    needs: ['history'],
    async run(rig) {
      const messages = numbered(4);
      await rig.transport.publish(rig.topic, messages);
      const names = rig.transport.capabilities.groups ? ['first', 'second', 'third'] : ['only'];
      for (const name of names) {
        await rig.untilReceived(messages, await rig.listen({ group: `${rig.group}.${name}` }));
      }
    },
  },
  {
    name: 'starts a new group at the latest message on request, and an old one where it was',
    needs: ['groups'],
    async run(rig) {
      await rig.transport.provision(rig.topic, { group: `${rig.group}.other` });
      await rig.transport.publish(rig.topic, numbered(3, 'old'));
      await (await rig.listen({ from: 'latest' })).subscription.close();
      const meanwhile = numbered(3);
      await rig.transport.publish(rig.topic, meanwhile);
      const listener = await rig.listen({ from: 'latest' });
      await rig.untilReceived(meanwhile, listener);
      await rig.quiet();
      assert.deepEqual(idsOf(listener).sort(), ['m0', 'm1', 'm2']);
    },
  },
  {
    name: 'starts a new group at a time on request',
    needs: ['startAtTime'],
    async run(rig) {
      await rig.transport.publish(rig.topic, numbered(3, 'old'));
      const from = new Date(Date.now() + 20);
      await rig.until('the start time', () => Date.now() > from.getTime() + 20);
      const messages = numbered(3);
      await rig.transport.publish(rig.topic, messages);
      const listener = await rig.listen({ from });
      await rig.untilReceived(messages, listener);
      await rig.quiet();
      assert.deepEqual(idsOf(listener).sort(), ['m0', 'm1', 'm2']);
    },
  },
  {
    name: 'gives each broadcast subscriber what is published while it listens',
    needs: ['broadcast'],
    async run(rig) {
      await rig.seed(numbered(2, 'old'));
      const listeners = [
        await rig.listen({ group: undefined }),
        await rig.listen({ group: undefined }),
      ];
      const messages = numbered(20);
      await rig.transport.publish(rig.topic, messages);
      for (const listener of listeners) await rig.untilReceived(messages, listener);
      assert.equal(idsOf(...listeners).length, 40);
    },
  },
  {
    name: 'retries a broadcast for its own subscriber',
    needs: ['broadcast'],
    async run(rig) {
      const listener = await rig.listen({ group: undefined, onDelivery: hold });
      await rig.transport.publish(rig.topic, numbered(1));
      await (await rig.nth(1, listener)).retry(50);
      assert.equal((await rig.nth(2, listener)).attempt, 2);
    },
  },
  {
    name: 'carries transient messages to a private subscriber, from the moment it is live',
    async run(rig) {
      const sender = await rig.connect();
      await sender.publish(rig.topic, numbered(1, 'unheard'), { transient: true });
      const listener = await rig.listen({ group: undefined, transient: true });
      const messages = numbered(30);
      await sender.publish(rig.topic, messages, { transient: true });
      await rig.untilReceived(messages, listener);
      assert.ok(!idsOf(listener).includes('unheard0'), 'a message was kept with nobody listening');
      await listener.subscription.close();
      await sender.publish(rig.topic, numbered(1, 'late'), { transient: true });
    },
  },
  {
    name: 'shares transient messages inside a group, and keeps them from durable subscribers',
    async run(rig) {
      const durable = await rig.listen();
      const members = [
        await rig.listen({ transient: true }),
        await rig.listen({ transient: true, transport: await rig.connect() }),
      ];
      const messages = numbered(30);
      await rig.transport.publish(rig.topic, messages, { transient: true });
      await rig.untilReceived(messages, ...members);
      await rig.quiet();
      assert.equal(idsOf(...members).length, 30);
      assert.deepEqual(idsOf(durable), []);
    },
  },
  {
    name: 'gives transient messages to every group',
    needs: ['groups'],
    async run(rig) {
      const names = [`${rig.group}.a`, `${rig.group}.b`];
      const listeners = await Promise.all(
        names.map((group) => rig.listen({ group, transient: true })),
      );
      const messages = numbered(10);
      await rig.transport.publish(rig.topic, messages, { transient: true });
      for (const listener of listeners) await rig.untilReceived(messages, listener);
    },
  },
];
