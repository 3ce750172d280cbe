import type { BrokerKind } from './broker.js';
import { postgres } from './postgres.js';
import { redis } from './redis.js';

/** Every broker that the tests use. */
export const KINDS: readonly BrokerKind[] = [redis, postgres];
