import type { Capabilities } from '../../src/core/transport.js';

/** A receive count cannot tell a death from a release, and a FIFO release has to stay in place. */
const FIFO = { ordered: true, partitioned: true, countsDeliveries: false, deduplicates: true };

/** What `aws://` promises: standard SNS topics, each fanning out to one queue per group. */
export const CAPABILITIES: Capabilities = {
  name: 'aws',
  durable: true,
  history: false,
  startAtTime: false,
  groups: true,
  broadcast: true,
  ordered: false,
  partitioned: false,
  countsDeliveries: true,
  deduplicates: false,
  maxMessageBytes: 256 * 2 ** 10,
};

/** What `aws://` promises with `fifo`. */
export const FIFO_CAPABILITIES: Capabilities = { ...CAPABILITIES, ...FIFO };

/** What `sqs://` promises: one standard queue per topic. */
export const SQS_CAPABILITIES: Capabilities = {
  ...CAPABILITIES,
  name: 'sqs',
  history: true,
  groups: false,
  broadcast: false,
  maxMessageBytes: 2 ** 20,
};

/** What `sqs://` promises with `fifo`. */
export const SQS_FIFO_CAPABILITIES: Capabilities = { ...SQS_CAPABILITIES, ...FIFO };

/** The capabilities of one mode. */
export function capabilitiesOf(usesSns: boolean, fifo: boolean): Capabilities {
  if (usesSns) return fifo ? FIFO_CAPABILITIES : CAPABILITIES;
  return fifo ? SQS_FIFO_CAPABILITIES : SQS_CAPABILITIES;
}
