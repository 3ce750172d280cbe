import { createMessage, event } from 'millrace';
import {
  collect,
  openTransport,
  poisonOf,
  testService,
  unique,
  until,
} from '../support/helpers.js';

/** A running service with one event of this schema, seen from both ends. */
export async function wire(schema, options = {}) {
  const transport = await openTransport();
  const app = testService({ transport, ...options });
  const contract = event(unique('event'), schema);
  const handled = [];
  app.on(contract, (data) => handled.push(data));
  const poisoned = await poisonOf(transport, app);
  const sent = await collect(transport, contract.topic);
  await app.start();

  async function outcomeOf(send) {
    const [good, bad] = [handled.length, poisoned.length];
    await send();
    await until(() => handled.length > good || poisoned.length > bad);
    if (handled.length > good) return { data: handled[good] };
    return { reason: poisoned[bad].metadata.reason_poisoned };
  }

  const publish = (data, sendOptions) => app.publish(contract, data, sendOptions);
  return {
    handled,
    sent,
    publish,
    /** What the handler gets of data that the service publishes. */
    roundTrip: async (data) => (await outcomeOf(() => publish(data))).data,
    /** The data, or the reason for poison, that another client's payload yields. */
    receive: (payload, metadata) =>
      outcomeOf(() => transport.publish(contract.topic, createMessage(payload, { metadata }))),
  };
}
