// Idles with some subscriptions, and closes on SIGTERM without ending the process itself.
import { createHook } from 'node:async_hooks';
import { once } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { connect, createMessage } from 'millrace';

const [url, topic] = process.argv.slice(2);
const transport = await connect(url, { logger: false });
const terminated = once(process, 'SIGTERM');
for (const options of [{ group: 'g' }, {}, { transient: true }]) {
  await transport.subscribe(topic, () => {}, options);
}
await transport.publish(topic, createMessage('held'));

let timers = 0;
createHook({ init: (_, type) => void (type === 'Timeout' && timers++) }).enable();
await setTimeout(2000);
console.log(`timers ${timers}`);

await terminated;
const unsent = transport.publish(topic, createMessage('unsent')).catch((error) => error.name);
await transport.close(500);
console.log(`closed ${await unsent}`);
