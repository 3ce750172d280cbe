import assert from 'node:assert/strict';
import { ConfigError } from '../../core/errors.js';
import type { Message } from '../../core/message.js';
import { type Behaviour, idsOf, numbered, type Rig } from '../rig.js';

/** Leaves the rig's group with one message acked, one waiting for a retry and two unread. */
async function useGroup(rig: Rig): Promise<Message[]> {
  const [read, unread] = [numbered(2, 'read'), numbered(2, 'unread')];
  await rig.seed(read);
  const listener = await rig.listen({
    onDelivery: (each) => (each.message.id === 'read0' ? each.ack() : each.retry(1500)),
  });
  await rig.untilReceived(read, listener);
  await listener.subscription.close();
  await rig.transport.publish(rig.topic, unread);
  return [...read, ...unread];
}

/** Checks that the group gets these messages as first attempts, and none once its retry was due. */
async function assertGetsOnly(rig: Rig, messages: readonly Message[]): Promise<void> {
  const listener = await rig.listen();
  await rig.untilReceived(messages, listener);
  await rig.quiet(3000);
  assert.deepEqual(idsOf(listener).sort(), messages.map(({ id }) => id).sort());
  assert.ok(listener.deliveries.every(({ attempt }) => attempt === 1));
}

/** Resetting and removing groups. */
export const managingBehaviours: Behaviour[] = [
  {
    name: 'resets a group to the latest message, past its backlog and its retries',
    async run(rig) {
      await useGroup(rig);
      await rig.transport.resetGroup(rig.topic, rig.group, 'latest');
      const later = numbered(2, 'later');
      await rig.transport.publish(rig.topic, later);
      await assertGetsOnly(rig, later);
    },
  },
  {
    name: 'resets a group to the oldest message',
    needs: ['history', 'groups'],
    async run(rig) {
      const messages = await useGroup(rig);
      await rig.transport.resetGroup(rig.topic, rig.group, 'oldest');
      await assertGetsOnly(rig, messages);
    },
  },
  {
    name: 'resets a group to a time',
    needs: ['startAtTime'],
    async run(rig) {
      await rig.seed(numbered(2, 'old'));
      const to = new Date(Date.now() + 20);
      await rig.until('the time', () => Date.now() > to.getTime() + 20);
      const messages = numbered(2);
      await rig.transport.publish(rig.topic, messages);
      await rig.transport.resetGroup(rig.topic, rig.group, to);
      await assertGetsOnly(rig, messages);
    },
  },
  {
    name: 'refuses to reset a group that does not exist, or to where it cannot go',
    async run(rig) {
      const { transport, topic, group } = rig;
      await assert.rejects(transport.resetGroup(topic, group, 'latest'), ConfigError);
      await transport.provision(topic, { group });
      await assert.rejects(transport.resetGroup(topic, group, 'soon' as never), ConfigError);
      if (transport.capabilities.history) return;
      await assert.rejects(transport.resetGroup(topic, group, 'oldest'), ConfigError);
    },
  },
  {
    name: 'removes a group with its backlog and its retries, and leaves the others alone',
    needs: ['groups'],
    async run(rig) {
      const { transport, topic, group } = rig;
      const other = `${group}.other`;
      await transport.provision(topic, { group: other });
      const messages = await useGroup(rig);
      await transport.removeGroup(topic, group);
      await transport.removeGroup(topic, group);
      await assert.rejects(transport.resetGroup(topic, group, 'latest'), ConfigError);

      await transport.provision(topic, { group, from: 'latest' });
      const later = numbered(2, 'later');
      await transport.publish(topic, later);
      await assertGetsOnly(rig, later);
      await rig.untilReceived([...messages, ...later], await rig.listen({ group: other }));
    },
  },
];
