import { event } from 'millrace';
import { cloudEvent } from 'millrace/cloudevents';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { testService, unique, until } from '../support/helpers.js';

const BINDINGS = {
  nats: { 'ce-subject': 'two%20words%20%C5%BC', 'ce-datacontenttype': 'application/json' },
  rabbitmq: { cloudEvents_subject: 'two words ż', 'content-type': 'application/json' },
};
const KAFKA_BINDING = { ce_subject: 'two words ż', 'content-type': 'application/json' };

/** CloudEvents, alike on every transport. */
export function testCloudEvents({ url, capabilities }) {
  test('CloudEvents arrive in both modes, through a delay and a retry, with their context', async () => {
    const name = unique('placed');
    const contract = (mode) => event(name, cloudEvent(z.object({ n: z.number() }), { mode }));
    const app = testService({ transport: url() });
    const seen = [];
    app.on(contract('structured'), (received, { attempt, correlationId, message }) => {
      if (attempt === 1) throw new Error('Not yet');
      seen[received.data.n] = { received, attempt, correlationId, metadata: message.metadata };
    });
    await app.start();
    const attributes = { subject: 'two words ż', time: '2026-01-02T03:04:05Z', tenant: 'acme' };
    // As when the metadata of a structured event is forwarded.
    const metadata = { correlation_id: 'c-1', 'content-type': 'application/cloudevents+json' };

    for (const [n, mode] of ['structured', 'binary'].entries()) {
      const options = { id: mode, metadata, delay: 10 };
      await app.publish(contract(mode), { data: { n }, ...attributes }, options);
    }

    await until(() => seen[0] && seen[1]);
    for (const [n, id] of ['structured', 'binary'].entries()) {
      expect(seen[n]).toMatchObject({ attempt: 2, correlationId: 'c-1' });
      expect(seen[n].received).toEqual({
        specversion: '1.0',
        id,
        source: `/${app.name}`,
        type: name,
        datacontenttype: 'application/json',
        data: { n },
        ...attributes,
      });
    }
    expect(seen[1].metadata).toMatchObject(BINDINGS[capabilities.name] ?? KAFKA_BINDING);
  });
}
