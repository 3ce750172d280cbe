import { aws } from './aws.js';
import type { BrokerKind } from './broker.js';
import { kafka } from './kafka.js';
import { nats } from './nats.js';
import { postgres } from './postgres.js';
import { rabbitmq } from './rabbitmq.js';
import { redis } from './redis.js';

/** Every broker that can be run locally. */
export const KINDS: readonly BrokerKind[] = [redis, nats, rabbitmq, kafka, aws, postgres];
