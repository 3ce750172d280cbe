import type { Capabilities } from '../../src/core/transport.js';

/** What Kafka promises. The `maxMessageBytes` option changes the limit. */
export const CAPABILITIES: Capabilities = {
  name: 'kafka',
  durable: true,
  history: true,
  startAtTime: true,
  groups: true,
  broadcast: true,
  ordered: true,
  partitioned: true,
  countsDeliveries: false,
  deduplicates: false,
  maxMessageBytes: 2 ** 20,
};
