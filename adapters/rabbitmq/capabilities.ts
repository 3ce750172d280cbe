import type { Capabilities } from '../../src/core/transport.js';

/** What RabbitMQ promises by default. `queueType` and `maxMessageBytes` change the last two. */
export const CAPABILITIES: Capabilities = {
  name: 'rabbitmq',
  durable: true,
  history: false,
  startAtTime: false,
  groups: true,
  broadcast: true,
  ordered: true,
  partitioned: false,
  countsDeliveries: true,
  deduplicates: false,
  maxMessageBytes: 16 * 2 ** 20,
};
