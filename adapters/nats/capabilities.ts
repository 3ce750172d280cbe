import type { Capabilities } from '../../src/core/transport.js';

/** What JetStream promises. A transport's `maxMessageBytes` is the `max_payload` of its server. */
export const CAPABILITIES: Capabilities = {
  name: 'nats',
  durable: true,
  history: true,
  startAtTime: true,
  groups: true,
  broadcast: true,
  ordered: true,
  partitioned: false,
  countsDeliveries: true,
  deduplicates: true,
  maxMessageBytes: 2 ** 20,
};
