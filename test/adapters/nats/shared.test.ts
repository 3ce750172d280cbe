import { CAPABILITIES as capabilities } from '../../../adapters/nats/capabilities.js';
import { nats } from '../../../scripts/brokers/nats.js';
import { describeConformance } from '../../shared/conformance.js';
import { testOrdersExample } from '../../shared/orders.js';
import { describeProvisioning } from '../../shared/provisioning.js';
import { describeScenarios } from '../../shared/scenarios.js';
import { describeBroker, withQuery } from '../../support/brokers.js';

describeBroker(nats, 'nats', (broker) => {
  const lease = 1500;
  const url = () => withQuery(broker.url, { lease });
  const restart = broker.isOwn ? () => broker.restart() : undefined;
  describeConformance({ url, capabilities, lease, restart });
  describeScenarios({ url, capabilities });
  describeProvisioning({ url });
  testOrdersExample({ url: () => withQuery(broker.url, { lease: 5000 }), orders: 1000 });
});
