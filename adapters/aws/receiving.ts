import { ReceiveMessageCommand } from '@aws-sdk/client-sqs';
import type { Received } from '../../src/core/adapter/delivery.js';
import { readRecord } from '../../src/core/adapter/record.js';
import { openEnvelope } from './envelope.js';
import { type AwsMarshaler, salvage } from './marshaler.js';
import { contentOf, type Stored } from './wire.js';

/** Asks for up to `count` messages with all their attributes, and hides them for `lease`. */
export function receiveCommand(
  QueueUrl: string,
  count: number,
  waitTime: number,
  lease: number,
): ReceiveMessageCommand {
  return new ReceiveMessageCommand({
    QueueUrl,
    MaxNumberOfMessages: count,
    WaitTimeSeconds: waitTime / 1000,
    VisibilityTimeout: lease / 1000,
    MessageAttributeNames: ['All'],
    MessageSystemAttributeNames: ['All'],
  });
}

/** The message in a record, or what can be salvaged of it. */
export function unmarshal(stored: Stored, topic: string, marshaler: AwsMarshaler): Received {
  const content = contentOf(stored);
  const record = { topic, id: stored.id, key: stored.key, ...(openEnvelope(content) ?? content) };
  return readRecord(marshaler, record, salvage);
}
