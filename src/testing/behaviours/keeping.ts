import assert from 'node:assert/strict';
import { ConfigError } from '../../core/errors.js';
import { createMessage, type Message } from '../../core/message.js';
import type { Transport } from '../../core/transport.js';
import { type Behaviour, idsOf, numbered } from '../rig.js';

async function browsed(transport: Transport, topic: string): Promise<Message[]> {
  const messages: Message[] = [];
  for await (const { message } of transport.browse(topic)) messages.push(message);
  return messages;
}

function sortedIds(messages: readonly Message[]): string[] {
  return messages.map(({ id }) => id).sort();
}

/** What poison handling stands on: kept topics, and publishing to one group. */
export const keepingBehaviours: Behaviour[] = [
  {
    name: 'browses a kept topic again and again, also after a break, and takes nothing',
    async run({ transport, topic }) {
      assert.deepEqual(await browsed(transport, topic), []);
      await transport.provision(topic, { keep: true });
      assert.deepEqual(await browsed(transport, topic), []);
      const metadata = { note: ' ż\n', empty: '' };
      const odd = createMessage(Buffer.from([0, 255]), { id: 'odd', metadata });
      const messages = [...numbered(150, 'm', () => 'one key'), odd];
      await transport.publish(topic, messages);

      assert.deepEqual(sortedIds(await browsed(transport, topic)), sortedIds(messages));
      for await (const _ of transport.browse(topic)) break;
      const again = await browsed(transport, topic);
      assert.deepEqual(sortedIds(again), sortedIds(messages));
      const found = again.find(({ id }) => id === 'odd');
      assert.deepEqual([{ ...found?.metadata }, [...(found?.payload ?? [])]], [metadata, [0, 255]]);
    },
  },
  {
    name: 'removes just the kept messages that it is asked to, for every client',
    async run(rig) {
      const { transport, topic } = rig;
      await transport.provision(topic, { keep: true });
      const twins = ['goes', 'stays'].map((fate) =>
        createMessage('', { id: 'twin', metadata: { fate } }),
      );
      await transport.publish(topic, [...numbered(30), ...twins]);

      for await (const { message, remove } of transport.browse(topic)) {
        const { n, fate } = message.metadata;
        if (Number(n) % 10 > 0 || fate === 'goes') await remove();
      }
      const left = await browsed(await rig.connect(), topic);
      assert.deepEqual(sortedIds(left), ['m0', 'm10', 'm20', 'twin']);
      assert.equal(left.find(({ id }) => id === 'twin')?.metadata.fate, 'stays');

      for await (const { remove } of transport.browse(topic)) {
        await remove();
        break;
      }
      assert.equal((await browsed(transport, topic)).length, 3);
    },
  },
  {
    name: 'gives a message for one group to that group alone, as a first attempt that can be retried',
    async run(rig) {
      const { transport, topic, group } = rig;
      const { groups, broadcast } = transport.capabilities;
      await transport.provision(topic, { group });
      const bystanders = [
        ...(groups ? [await rig.listen({ group: `${group}.other` })] : []),
        ...(broadcast ? [await rig.listen({ group: undefined })] : []),
      ];
      await transport.publish(topic, numbered(1, 'kept'), { group });
      const listener = await rig.listen({
        onDelivery: (each) => (each.attempt === 1 ? each.retry(10) : each.ack()),
      });
      await rig.nth(2, listener);
      await transport.publish(topic, numbered(1, 'live'), { group });
      await rig.nth(4, listener);
      if (groups) bystanders.push(await rig.listen({ group: `${group}.late` }));
      await rig.quiet(1200);

      const seen = listener.deliveries.map(({ message, attempt }) => `${message.id} ${attempt}`);
      assert.deepEqual(seen, ['kept0 1', 'kept0 2', 'live0 1', 'live0 2']);
      for (const { message } of listener.deliveries)
        assert.deepEqual({ ...message.metadata }, { n: '0' });
      assert.deepEqual(idsOf(...bystanders), []);
    },
  },
  {
    name: "gives a killed consumer's message for one group to another member",
    needs: ['durable'],
    uses: 'abandon',
    async run(rig) {
      const { transport, topic, group } = rig;
      const messages = numbered(1);
      await transport.provision(topic, { group });
      await transport.publish(topic, messages, { group });
      await rig.harness.abandon?.(topic, group, 1);
      await rig.untilReceived(messages, await rig.listen());
    },
  },
  {
    name: 'refuses a message for a group that does not exist',
    async run({ transport, topic, group }) {
      await assert.rejects(transport.publish(topic, numbered(1), { group }), ConfigError);
      await transport.provision(topic, { group });
      const elsewhere = { group: `${group}.other` };
      await assert.rejects(transport.publish(topic, numbered(1), elsewhere), ConfigError);
    },
  },
];
