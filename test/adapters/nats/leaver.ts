import { once } from 'node:events';
import { connectNats } from '../../../adapters/nats/index.js';
import { createMessage } from '../../../src/index.js';

// Uses every kind of subscription until SIGUSR2, then closes, and must exit by itself.
try {
  const transport = await connectNats({ url: process.argv[2], logger: false });
  for (const options of [{ group: 'g' }, {}, { transient: true }]) {
    await transport.subscribe('leaver', () => console.log('holding'), options);
  }
  const signal = once(process, 'SIGUSR2');
  await transport.publish('leaver', createMessage('held'));
  await signal;
  const unconfirmed = transport.publish('leaver', createMessage('late')).catch(() => {});
  await transport.close(300);
  await unconfirmed;
  console.log('closed');
} catch (error) {
  console.log(error.code);
}
