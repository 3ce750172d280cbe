import type { BrokerKind } from './broker.js';
import { redis } from './redis.js';

/** Every broker that the tests use. */
export const KINDS: readonly BrokerKind[] = [redis];
