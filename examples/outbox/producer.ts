// The savings service: it makes transfers until it is stopped, and leaves publishing to relay.ts.
import { createService, type Transaction } from 'millrace';
import { TransferSent } from './contracts.js';

class Overdrawn extends Error {}

const app = createService({ name: 'savings', outbox: { relay: false } });

/** The transfer's row, its event and the debit commit together, or not at all. */
async function transfer(tx: Transaction): Promise<number> {
  const next = await tx.query("SELECT nextval('savings.transfer_ids') AS id");
  const id = Number(next.rows[0]?.id);
  // Every tenth customer asks for more than any account holds.
  const cents = id % 10 === 0 ? 20_000_000 : 1 + (id % 97);
  const [from, to] = [id % 100, (id * 7) % 100];

  await tx.query('INSERT INTO savings.transfers VALUES ($1, $2, $3, $4)', [id, from, to, cents]);
  await app.publish(TransferSent, { id, from, to, cents }, { tx });
  const debit = await tx.query(
    'UPDATE savings.accounts SET cents = cents - $2 WHERE id = $1 AND cents >= $2 RETURNING id',
    [from, cents],
  );
  // The event is written already, and the rollback takes it back.
  if (debit.rows.length === 0) throw new Overdrawn(`rolled back ${id}`);
  return id;
}

let isOpen = true;
for (const signal of ['SIGTERM', 'SIGINT']) {
  process.once(signal, () => {
    isOpen = false;
  });
}

async function teller(): Promise<void> {
  while (isOpen) {
    try {
      console.log(`committed ${await app.transaction(transfer)}`);
    } catch (error) {
      if (!(error instanceof Overdrawn)) throw error;
      console.log(error.message);
    }
  }
}

await Promise.all([teller(), teller()]);
await app.stop();
