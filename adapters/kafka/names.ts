// These names are a stored format.
import { brokerName, hashedName, type NameRules } from '../../src/core/adapter/names.js';

/** Carries every query and reply. */
export const TRANSIENT_TOPIC = 'millrace.transient';

const RETRY_PREFIX = 'millrace.retry.';
const DELAY_PREFIX = 'millrace.delay.';
const REMOVAL_PREFIX = 'millrace.removed.';
const RULES: NameRules = { forbidden: /[^\w.-]/, maxLength: 249 };
const SHORT: NameRules = { ...RULES, maxLength: 200 };
const RESERVED = /^(\.\.?$|__|millrace[._](transient$|(retry|delay|removed)[._]))/;

/**
 * What a topic may be called, the usual name first. Kafka takes `.` and `_` for the same when it
 * creates a topic, so the later of two such twins gets the hashed name.
 */
export function topicNames(topic: string): [usual: string, fallback?: string] {
  // The prefix keeps a name that Kafka or Millrace has reserved from staying one.
  if (RESERVED.test(topic)) return [`topic.${hashedName([topic], SHORT)}`];
  const [usual, hashed] = [brokerName([topic], RULES), hashedName([topic], RULES)];
  return usual !== hashed && /[._]/.test(usual) ? [usual, hashed] : [usual];
}

/** A consumer group per topic, so that each rebalances, resets and goes by itself. */
export function groupIdOf(topic: string, group: string): string {
  return brokerName([topic, group], RULES);
}

export function transientGroupIdOf(topic: string, group: string): string {
  return `${TRANSIENT_TOPIC}.${hashedName([topic, group], SHORT)}`;
}

export function retryTopicOf(topic: string, group: string): string {
  return RETRY_PREFIX + hashedName([topic, group], SHORT);
}

/** The consumer group that moves its records has the same name. */
export function delayTopicOf(topic: string): string {
  return DELAY_PREFIX + hashedName([topic], SHORT);
}

export function removalTopicOf(topic: string): string {
  return REMOVAL_PREFIX + hashedName([topic], SHORT);
}
