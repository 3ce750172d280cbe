// Holds a message until SIGTERM, then closes with work under way. Nothing here calls process.exit.
import { once } from 'node:events';
import { connect, createMessage } from 'millrace';

const [url, topic] = process.argv.slice(2);
const transport = await connect(url, { logger: false });
const terminated = once(process, 'SIGTERM');
await transport.subscribe(topic, () => {}, { group: 'g', transient: true });
await transport.subscribe(topic, () => console.log('holding'), { group: 'g' });
await transport.publish(topic, createMessage('held'));

await terminated;
const publishing = transport.publish(topic, createMessage('late')).catch(() => {});
await transport.close(300);
await publishing;
console.log('closed');
