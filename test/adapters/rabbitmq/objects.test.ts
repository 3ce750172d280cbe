import { rabbitmq } from '../../../scripts/brokers/rabbitmq.js';
import { describeBroker } from '../../support/brokers.js';
import { describeDelays } from './delays.js';
import { describeKeeping } from './keeping.js';
import { describeLayout } from './layout.js';
import { describeQueues } from './queues.js';

// One file, so that all share a broker: each start takes many seconds.
describeBroker(rabbitmq, 'rabbitmq', (broker) => {
  describeLayout(broker);
  describeQueues(broker);
  describeDelays(broker);
  describeKeeping(broker);
});
