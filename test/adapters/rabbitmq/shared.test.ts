import { CAPABILITIES as capabilities } from '../../../adapters/rabbitmq/capabilities.js';
import { rabbitmq } from '../../../scripts/brokers/rabbitmq.js';
import { describeConformance } from '../../shared/conformance.js';
import { testOrdersExample } from '../../shared/orders.js';
import { describeProvisioning } from '../../shared/provisioning.js';
import { describeScenarios } from '../../shared/scenarios.js';
import { describeBroker } from '../../support/brokers.js';

describeBroker(rabbitmq, 'rabbitmq', (broker) => {
  const url = () => broker.url;
  const restart = broker.isOwn ? () => broker.restart() : undefined;
  // A dead consumer's messages come back with its connection. Heartbeats have tests of their own.
  describeConformance({ url, capabilities, lease: 300, restart });
  describeScenarios({ url, capabilities });
  describeProvisioning({ url });
  testOrdersExample({ url, orders: 1000 });
});
