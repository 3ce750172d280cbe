import errors from 'kafkajs/src/protocol/error.js';
import { scrubbed } from '../../../src/core/adapter/client-error.js';
import { type Access, type Address, KafkaError } from './driver.js';

/** Kafka can give these after it has appended the records. */
const UNCERTAIN = [
  'REQUEST_TIMED_OUT',
  'NOT_ENOUGH_REPLICAS_AFTER_APPEND',
  'NOT_LEADER_FOR_PARTITION',
  'KAFKA_STORAGE_ERROR',
];

const GRANT = 'grant the permissions that docs/kafka.md lists';
const FIXES: Readonly<Record<string, string>> = {
  TOPIC_AUTHORIZATION_FAILED: GRANT,
  GROUP_AUTHORIZATION_FAILED: GRANT,
  CLUSTER_AUTHORIZATION_FAILED: GRANT,
  INVALID_SESSION_TIMEOUT:
    "set lease between the broker's group.min.session.timeout.ms and group.max.session.timeout.ms",
  MESSAGE_TOO_LARGE: "raise the topic's max.message.bytes, or send a reference to the data",
  INVALID_RECORD: 'a compacted topic takes only messages with a partition_key',
};

/** The error for one of Kafka's codes. `action` completes "Kafka could not". */
export function errorFor(code: number, action: string, detail?: string | null): KafkaError {
  const known = errors.errorCodes.find((each) => each.code === code);
  const reason = known?.type ?? `ERROR_${code}`;
  const passing = UNCERTAIN.includes(reason) ? 'OUTCOME_UNKNOWN' : 'BROKER_UNREACHABLE';
  const said = (detail || known?.message || 'An unknown error').replace(/\.$/, '');
  const fix = FIXES[reason] ? `: ${FIXES[reason]}` : '';
  return new KafkaError(
    known?.retriable ? passing : 'BROKER_REFUSED',
    `Kafka could not ${action}: ${said} (${reason})${fix}`,
    reason,
  );
}

/** Throws for any code but success. */
export function check(code: number, action: string, detail?: string | null): void {
  if (code !== 0) throw errorFor(code, action, detail);
}

/** The error for a connection that failed, before or after the request was sent. */
export function connectionError(
  thrown: unknown,
  { host, port }: Address,
  access: Access,
  wasSent: boolean,
): KafkaError {
  if (thrown instanceof KafkaError) return thrown;
  const cause = scrubbed(thrown, [access.sasl?.password]);
  const where = `Kafka at ${host}:${port}`;
  const refusal = (text: string): KafkaError =>
    new KafkaError('BROKER_REFUSED', text, undefined, cause);
  // kafkajs calls anything that goes wrong during a login an authentication error.
  const isLost = /closed connection|connection error|not connected/i.test(cause.message);
  if (/SASL/.test(cause.name + cause.message) && !isLost) {
    const fix = 'check the user name and password, and the mechanism';
    return refusal(`${where} refused the login (${cause.message}): ${fix}`);
  }
  if (/CERT|ERR_TLS|ERR_SSL|VERIFY/.test(String((cause as { code?: unknown }).code))) {
    return refusal(`TLS with ${where} failed (${cause.message}): check the tls option`);
  }
  return wasSent
    ? new KafkaError(
        'OUTCOME_UNKNOWN',
        `${where} did not answer: ${cause.message}`,
        undefined,
        cause,
      )
    : new KafkaError(
        'BROKER_UNREACHABLE',
        `Cannot reach ${where}: ${cause.message}`,
        undefined,
        cause,
      );
}
