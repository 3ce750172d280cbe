import type { Capabilities } from '../../../src/core/transport.js';

/** What PostgreSQL promises, as a server or embedded. */
export const CAPABILITIES: Capabilities = {
  name: 'postgres',
  durable: true,
  history: true,
  startAtTime: true,
  groups: true,
  broadcast: true,
  ordered: true,
  partitioned: false,
  countsDeliveries: true,
  deduplicates: true,
  maxMessageBytes: 16 * 2 ** 20,
};
