import { CAPABILITIES as capabilities } from '../../../adapters/postgres/transport/capabilities.js';
import { postgres } from '../../../scripts/brokers/postgres.js';
import { describeConformance } from '../../shared/conformance.js';
import { testOrdersExample } from '../../shared/orders.js';
import { describeProvisioning } from '../../shared/provisioning.js';
import { describeScenarios } from '../../shared/scenarios.js';
import { describeBroker, withQuery } from '../../support/brokers.js';

describeBroker(postgres, 'postgres', (broker) => {
  const lease = 1500;
  // Some cases open 11 transports at once, on a server that allows 100 connections.
  const url = () => withQuery(broker.url, { lease, poolSize: 6 });
  const restart = broker.isOwn ? () => broker.restart() : undefined;
  describeConformance({ url, capabilities, lease, restart });
  describeScenarios({ url, capabilities });
  describeProvisioning({ url });
  testOrdersExample({ url: () => withQuery(broker.url, { lease: 5000 }), orders: 1000 });
});
