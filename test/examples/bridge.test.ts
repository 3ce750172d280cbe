import { createMessage } from 'millrace';
import { expect, test } from 'vitest';
import { nats } from '../../scripts/brokers/nats.js';
import { redis } from '../../scripts/brokers/redis.js';
import { describeBroker } from '../support/brokers.js';
import { collect, openTransport, unique, until } from '../support/helpers.js';
import { runScript } from '../support/processes.js';

describeBroker(redis, 'examples/bridge from Redis', (source) => {
  describeBroker(nats, 'to NATS', (target) => {
    test('fans two topics in to one, unchanged', async () => {
      const [all, ...topics] = [unique('all'), unique('north'), unique('south')];
      const [from, to] = [await openTransport(source.url), await openTransport(target.url)];
      const arrived = await collect(to, all);
      const bridge = runScript('examples/bridge/bridge.ts', {
        args: [source.url, target.url, all, ...topics],
      });
      await bridge.printed(/^bridging$/);

      const sent = topics.map((id) =>
        createMessage(Buffer.from([0, 255]), { id, metadata: { note: 'a\nb' } }),
      );
      for (const message of sent) await from.publish(message.id, message);

      await until(() => arrived.length >= 2);
      const plain = ({ id, metadata, payload }) => [id, { ...metadata }, [...payload]];
      expect(arrived.map(plain).sort()).toEqual(sent.map(plain));
      expect(await bridge.kill('SIGTERM')).toBe(0);
    });
  });
});
