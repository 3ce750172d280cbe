import type { SecureContextOptions } from 'node:tls';
import type { SNSClient } from '@aws-sdk/client-sns';
import type { SQSClient, SQSClientConfig } from '@aws-sdk/client-sqs';
import type { TransportOptions } from '../../src/core/adapter/transport.js';
import type { AwsMarshaler } from './marshaler.js';

/** Options of `connectAws`. They win over the same options in the URL. */
export interface AwsOptions extends TransportOptions {
  /** `aws://<region>` for SNS and SQS, or `sqs://<region>` for SQS alone. Give this or `sqs`. */
  readonly url?: string;
  /** Your own client, which Millrace never destroys. Each subscription keeps a socket of it busy. */
  readonly sqs?: SQSClient;
  /** Your own client, beside `sqs`. With it the transport is `aws://`, and without it `sqs://`. */
  readonly sns?: SNSClient;
  /** Keys, or a function that gives them. By default those in the URL, or else the SDK's own search. */
  readonly credentials?: SQSClientConfig['credentials'];
  /** Where both services are, such as an emulator. */
  readonly endpoint?: string;
  /** A private authority, or a client certificate, for an HTTPS endpoint. */
  readonly tls?: Pick<SecureContextOptions, 'ca' | 'cert' | 'key' | 'passphrase'>;
  /** The account that the credentials belong to. It spares the right to `sns:ListTopics`. */
  readonly accountId?: string;
  /** Goes in front of the name of every topic and queue. */
  readonly prefix?: string;
  /** Use FIFO topics and queues, which keep the order of each key across processes. */
  readonly fifo?: boolean;
  /** The deadline of each call to AWS, repeats included. 10 s by default. */
  readonly timeout?: number;
  /** How long a silent consumer keeps its messages, in whole seconds. 20,000 by default. */
  readonly lease?: number;
  /** How long one receive waits for messages, in whole seconds. 20,000 by default, and at most. */
  readonly waitTime?: number;
  /** The size limit of the topics or queues: 256 KiB for `aws://` and 1 MiB for `sqs://` by default. */
  readonly maxMessageBytes?: number;
  /** Watermill's layout by default. */
  readonly marshaler?: AwsMarshaler;
}

type Defaulted = 'prefix' | 'fifo' | 'timeout' | 'lease' | 'waitTime' | 'maxMessageBytes';

/** {@link AwsOptions} with the defaults filled in. */
export type Settings = AwsOptions & Required<Pick<AwsOptions, Defaulted | 'marshaler'>>;
