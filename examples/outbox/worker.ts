// The checking service: it credits each transfer once, however often the event arrives.
import { createService } from 'millrace';
import { TransferCredited, TransferSent } from './contracts.js';

const app = createService({ name: 'checking' });

app.on(
  TransferSent,
  async ({ id, to, cents }, ctx) => {
    const { tx } = ctx;
    await tx.query('UPDATE checking.accounts SET cents = cents + $2 WHERE id = $1', [to, cents]);
    await tx.query('INSERT INTO checking.credits VALUES ($1)', [id]);
    // This goes through the service's own outbox, which each worker also relays.
    ctx.emit(TransferCredited, { id });
  },
  { transactional: true },
);

await app.start();
console.log('worker ready');
await app.run();
