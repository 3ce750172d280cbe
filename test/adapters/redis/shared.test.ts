import { execFileSync } from 'node:child_process';
import { CAPABILITIES as capabilities } from '../../../adapters/redis/capabilities.js';
import { redis } from '../../../scripts/brokers/redis.js';
import { describeConformance } from '../../shared/conformance.js';
import { testOrdersExample } from '../../shared/orders.js';
import { describeProvisioning } from '../../shared/provisioning.js';
import { describeScenarios } from '../../shared/scenarios.js';
import { describeBroker, withQuery } from '../../support/brokers.js';

describeBroker(redis, 'redis', (broker) => {
  const lease = 1500;
  const url = () => withQuery(broker.url, { lease });
  const restart = broker.isOwn ? () => broker.restart() : undefined;
  describeConformance({ url, capabilities, lease, restart });
  describeScenarios({ url, capabilities });
  describeProvisioning({ url });
  testOrdersExample({
    url: () => broker.url,
    orders: 10_000,
    addByHand: (order) =>
      execFileSync('redis-cli', [
        '-u',
        broker.url,
        'XADD',
        'orders.placed',
        '*',
        'payload',
        JSON.stringify(order),
      ]),
  });
});
