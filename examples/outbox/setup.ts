// Money moves from the savings service to the checking service, and each has its own tables.
// Set MILLRACE_DATABASE_URL and MILLRACE_URL, and run this once. Then start producer.ts, relay.ts
// and worker.ts, as many of each as you like, and kill any of them: the two services' balances
// always come back to the same total.
import { createService } from 'millrace';

const app = createService({ name: 'savings', outbox: { relay: false } });
await app.transaction(async (tx) => {
  for (const statement of [
    'CREATE SCHEMA savings',
    'CREATE TABLE savings.accounts (id int PRIMARY KEY, cents int NOT NULL)',
    'INSERT INTO savings.accounts SELECT generate_series(0, 99), 10000000',
    'CREATE TABLE savings.transfers (id int PRIMARY KEY, source int, target int, cents int)',
    'CREATE SEQUENCE savings.transfer_ids',

    'CREATE SCHEMA checking',
    'CREATE TABLE checking.accounts (id int PRIMARY KEY, cents int NOT NULL)',
    'INSERT INTO checking.accounts SELECT generate_series(0, 99), 0',
    // No unique key: only the inbox keeps a transfer from being credited twice.
    'CREATE TABLE checking.credits (transfer int NOT NULL)',
  ]) {
    await tx.query(statement);
  }
});
await app.stop();
console.log('tables ready');
