// The API and the worker in one process, with a few customers to keep them busy.
import { EventEmitter, on } from 'node:events';
import { connect, createService } from 'millrace';
import { addHandlers } from './handlers.js';
import { serveApi } from './http.js';

const story = new EventEmitter();
story.on('line', (line) => console.log(`  ${line}`));

const transport = await connect(process.env.MILLRACE_URL || 'memory:');
const worker = createService({ name: 'orders', transport, logger: false });
const front = createService({ name: 'orders-api', transport, logger: false });
addHandlers(worker, (line) => story.emit('line', `worker: ${line}`));
await worker.start();
await transport.subscribe(
  'orders.poison',
  (delivery) => {
    story.emit('line', `orders.poison keeps it: ${delivery.message.metadata.reason_poisoned}`);
    void delivery.ack();
  },
  { group: 'demo', from: 'latest' },
);
const api = await serveApi(front, 0);

/** Calls the API, and waits until the story has reached `ending`. */
async function post(title: string, path: string, body: object, ending: RegExp): Promise<void> {
  console.log(`\n${title}`);
  const lines = on(story, 'line', { signal: AbortSignal.timeout(60_000) });
  const response = await fetch(api.url + path, { method: 'POST', body: JSON.stringify(body) });
  story.emit('line', `api: ${response.status} ${await response.text()}`);
  for await (const [line] of lines) if (ending.test(line)) break;
}

console.log(`Orders on the ${transport.capabilities.name} transport`);
const order = { id: 'o-1', item: 'book', cents: 1200 };
await post(
  'An order is charged (JSON), then its receipt is mailed (protobuf)',
  '/orders',
  order,
  /mailed/,
);
await post('A failure is retried', '/orders', { ...order, id: 'o-2', item: 'lamp' }, /mailed/);
await post(
  'An order that can never work is poisoned',
  '/orders',
  { ...order, id: 'o-3', item: 'unicorn' },
  /poison/,
);
await post('Bad data is refused before it is sent', '/orders', { ...order, cents: 'ten' }, /400/);
await post('A command is awaited', '/refunds', { id: 'o-1', cents: 1200 }, /200/);
await post('A business "no" reaches the caller', '/refunds', { id: 'o-2', cents: 90_000 }, /409/);

await api.close();
await Promise.all([front.stop(), worker.stop()]);
await transport.close();
