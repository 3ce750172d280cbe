import { AckPolicy, type ConsumerInfo } from '@nats-io/jetstream';
import { refuse } from '../../src/core/options.js';

/** Refuses a consumer, made elsewhere, on which messages could be lost. */
export function assertUsable({ stream_name, name, config }: ConsumerInfo, subject: string): void {
  const problems: string[] = [];
  if (config.deliver_subject) problems.push('it must be a pull consumer');
  if (config.ack_policy !== AckPolicy.Explicit) problems.push('its ack_policy must be explicit');
  if (config.headers_only) problems.push('it must not be headers_only');
  if ((config.max_deliver ?? -1) > 0) {
    problems.push('its max_deliver must be -1, or messages stop short of the poison topic');
  }
  const filters = config.filter_subjects ?? [config.filter_subject || subject];
  if (filters.some((filter) => filter !== subject)) {
    problems.push(`its filter must be ${JSON.stringify(subject)}`);
  }
  refuse(`Cannot use the consumer "${name}" of the stream "${stream_name}"`, problems);
}
