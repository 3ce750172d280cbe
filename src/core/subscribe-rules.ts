import { is, type Rules } from './options.js';
import type { SubscribeOptions } from './transport.js';

/** The rules of a subscription's options, which handlers share. */
export const subscribeRules: Rules<SubscribeOptions> = {
  group: is.name,
  from: is.either(is.oneOf('oldest', 'latest'), {
    expected: 'a valid Date',
    accepts: (value) => value instanceof Date && !Number.isNaN(value.getTime()),
  }),
  prefetch: is.count,
  transient: is.flag,
};
