import { aws } from '../../../scripts/brokers/aws.js';
import { describeConformance } from '../../shared/conformance.js';
import { testOrdersExample } from '../../shared/orders.js';
import { describeProvisioning } from '../../shared/provisioning.js';
import { describeScenarios } from '../../shared/scenarios.js';
import { describeBroker, withQuery } from '../../support/brokers.js';

const lease = 2000;

/** The shared suites in one mode. */
export function describeMode(capabilities, { orders = 0 } = {}) {
  const { name, ordered: fifo } = capabilities;
  describeBroker(aws, fifo ? `${name} with fifo` : name, (broker) => {
    const base = () => withQuery(broker.url.replace(/^aws/, name), { fifo });
    const url = () => withQuery(base(), { lease });
    const restart = broker.isOwn ? () => broker.restart() : undefined;
    describeConformance({ url, capabilities, lease, restart });
    describeScenarios({ url, capabilities });
    describeProvisioning({ url });
    // With a prefix, since the example's names are fixed and the modes may share an emulator.
    const example = () => withQuery(base(), { lease: 4000, prefix: `${name}-` });
    if (orders) testOrdersExample({ url: example, orders });
  });
}
