import type { Capabilities } from '../../src/core/transport.js';

/** What the memory transport promises. */
export const CAPABILITIES: Capabilities = {
  name: 'memory',
  durable: false,
  history: true,
  startAtTime: true,
  groups: true,
  broadcast: true,
  ordered: true,
  partitioned: false,
  countsDeliveries: false,
  deduplicates: true,
  maxMessageBytes: Number.POSITIVE_INFINITY,
};
