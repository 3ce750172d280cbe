// A service that holds some messages for ever, with more behind them and one delayed.
import { createService, event } from 'millrace';
import { z } from 'zod';

const Placed = event('placed', z.number());
const app = createService({ name: 'shop', transport: process.argv[2], logger: false });
const started = new Promise((resolve) => {
  app.on(Placed, () => new Promise(() => resolve(undefined)), { concurrency: 1 });
});
await app.start();
await Promise.all(Array.from({ length: 200 }, (_, n) => app.publish(Placed, n)));
await started;
await app.publish(Placed, 200, { delay: 2000 });
process.stdout.write('stuck\n');
