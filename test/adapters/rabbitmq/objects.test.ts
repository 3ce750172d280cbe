import { rabbitmq } from '../../../scripts/brokers/rabbitmq.js';
import { describeBroker } from '../../support/brokers.js';
import { describeLayout } from './layout.js';
import { describeQueues } from './queues.js';

// One file, so that both share a broker: each start takes many seconds.
describeBroker(rabbitmq, 'rabbitmq', (broker) => {
  describeLayout(broker);
  describeQueues(broker);
});
