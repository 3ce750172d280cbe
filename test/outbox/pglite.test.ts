import { postgresOutbox } from 'millrace/postgres';
import { describe } from 'vitest';
import { useServer } from '../support/brokers.js';
import { testOutbox } from './behaviour.js';

describe('the outbox on PGlite', () => {
  // Held open, so that each test's service finds the folder loaded.
  const database = useServer(async (dir) => {
    const url = `pglite:${dir}/data`;
    const store = await postgresOutbox({ url, logger: false });
    return { url, stop: () => store.close() };
  });
  testOutbox(() => database.url);
});
