import type { Capabilities } from '../../src/core/transport.js';

/** What Redis Streams promise. */
export const CAPABILITIES: Capabilities = {
  name: 'redis',
  durable: true,
  history: true,
  startAtTime: true,
  groups: true,
  broadcast: true,
  ordered: true,
  partitioned: false,
  countsDeliveries: true,
  deduplicates: true,
  maxMessageBytes: 512 * 2 ** 20,
};
