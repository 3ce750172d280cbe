import { Agent as HttpAgent } from 'node:http';
import { Agent as HttpsAgent } from 'node:https';
import type * as SnsSdk from '@aws-sdk/client-sns';
import { SQSClient } from '@aws-sdk/client-sqs';
import type { BrokerUrl } from '../../src/core/adapter/url.js';
import { ConfigError } from '../../src/core/errors.js';
import type { Settings } from './options.js';

/** The SNS package, which `sqs://` does without, and a client from it. */
export interface Sns {
  readonly sdk: typeof SnsSdk;
  readonly client: SnsSdk.SNSClient;
}

/** The clients of one transport. */
export interface Clients {
  readonly sqs: SQSClient;
  readonly sns: Sns | undefined;
  /** Where they point, for errors. */
  readonly address: string;
  readonly secrets: readonly (string | undefined)[];
  /** Frees the sockets, unless the clients are the user's. */
  destroy(): void;
}

export async function clientsFromUrl(url: BrokerUrl<object>, settings: Settings): Promise<Clients> {
  const { username: accessKeyId, password: secretAccessKey } = url;
  const { endpoint, tls } = settings;
  const sdk = url.scheme === 'aws' ? await loadSns() : undefined;
  const region = url.hosts[0]?.host as string;
  const credentials =
    settings.credentials ??
    (accessKeyId && secretAccessKey ? { accessKeyId, secretAccessKey } : undefined);
  // Each long poll keeps a socket, so a pool with a limit would let them starve publishes and acks.
  const httpAgent = new HttpAgent({ keepAlive: true });
  const httpsAgent = new HttpsAgent({ keepAlive: true, ...tls });
  // Only the caller knows its deadline, and whether a lost call may be repeated.
  const config = { region, endpoint, credentials, maxAttempts: 1 };
  const requestHandler = { httpAgent, httpsAgent };
  const keys = typeof credentials === 'object' ? credentials : undefined;
  return {
    sqs: new SQSClient({ ...config, requestHandler, useQueueUrlAsEndpoint: false }),
    sns: sdk && { sdk, client: new sdk.SNSClient({ ...config, requestHandler }) },
    address: endpoint ? new URL(endpoint).host : region,
    secrets: [keys?.secretAccessKey, keys?.sessionToken],
    destroy() {
      httpAgent.destroy();
      httpsAgent.destroy();
    },
  };
}

export async function ownClients(sqs: SQSClient, client?: SnsSdk.SNSClient): Promise<Clients> {
  const region = await sqs.config.region();
  if (client && (await client.config.region()) !== region) {
    throw new ConfigError('Cannot connect to aws', ['sns and sqs must be in the same region']);
  }
  const sns = client && { sdk: await loadSns(), client };
  return { sqs, sns, address: region, secrets: [], destroy() {} };
}

/** How many sockets a client may open at once. It is known once the client has made a call. */
export function socketLimitOf({ config }: SQSClient): number {
  const handler = config.requestHandler as {
    httpHandlerConfigs?(): { httpAgent?: HttpAgent; httpsAgent?: HttpAgent };
  };
  // The SDK makes its plain HTTP agent only when it has used one.
  const { httpAgent, httpsAgent } = handler.httpHandlerConfigs?.() ?? {};
  return (httpAgent ?? httpsAgent)?.maxSockets ?? Number.POSITIVE_INFINITY;
}

function loadSns(): Promise<typeof SnsSdk> {
  return import('@aws-sdk/client-sns').catch((error) => {
    if (error?.code !== 'ERR_MODULE_NOT_FOUND') throw error;
    const problem = 'its client is not installed. Run: npm install @aws-sdk/client-sns';
    throw new ConfigError('Cannot connect to aws', [problem], { cause: error });
  });
}
