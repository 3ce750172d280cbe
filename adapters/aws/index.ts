import type { SQSClient } from '@aws-sdk/client-sqs';
import { transportRules } from '../../src/core/adapter/transport.js';
import { is, overlay, problemsIn, type Rule, type Rules, refuse } from '../../src/core/options.js';
import type { Transport } from '../../src/core/transport.js';
import { capabilitiesOf } from './capabilities.js';
import { clientsFromUrl, ownClients } from './clients.js';
import { watermillMarshaler } from './marshaler.js';
import type { AwsOptions, Settings } from './options.js';
import { AwsTransport } from './transport.js';
import { readAwsUrl, tuningRules } from './url.js';

export type { AwsContent } from './limits.js';
export { type AwsMarshaler, type AwsRecord, watermillMarshaler } from './marshaler.js';
export type { AwsOptions } from './options.js';

const INVALID = 'Invalid options for connectAws()';

const DEFAULTS = {
  prefix: '',
  fifo: false,
  timeout: 10_000,
  lease: 20_000,
  waitTime: 20_000,
  marshaler: watermillMarshaler,
};

const clientOf = (service: string): Rule => ({
  expected: `an ${service}Client`,
  accepts: (value) => Object(value).config?.serviceId === service,
});

const rules: Rules<AwsOptions> = {
  ...transportRules,
  ...tuningRules,
  url: is.text,
  sqs: clientOf('SQS'),
  sns: clientOf('SNS'),
  credentials: {
    expected: '{ accessKeyId, secretAccessKey }, or a function that gives them',
    accepts(value) {
      const { accessKeyId, secretAccessKey } = Object(value);
      return is.function.accepts(value) || [accessKeyId, secretAccessKey].every(is.text.accepts);
    },
  },
  tls: is.options({ ca: is.anything, cert: is.anything, key: is.anything, passphrase: is.text }),
  marshaler: is.withMethods('an object with marshal and unmarshal', 'marshal', 'unmarshal'),
};

/**
 * Connects to SNS and SQS (`aws://`), or to SQS alone (`sqs://`).
 *
 * @example
 * await connectAws({ url: 'aws://eu-west-1', fifo: true });
 */
export async function connectAws(options: AwsOptions): Promise<Transport> {
  const problems = problemsIn(options, rules);
  const url = typeof options?.url === 'string' ? readAwsUrl(options.url) : undefined;
  const given = overlay(DEFAULTS, url?.options, options ?? {});
  const { sqs, sns, tls, endpoint, accountId } = given;
  const usesSns = url ? url.scheme === 'aws' : sns !== undefined;
  problems.push(...(url?.problems ?? []));
  if (!url === !sqs) problems.push('give either url or sqs');
  if (sns && !sqs) problems.push('sns needs sqs beside it');
  for (const name of ['credentials', 'endpoint', 'tls'] as const) {
    if (sqs && given[name]) problems.push(`${name} cannot change your own client`);
  }
  if (tls && /^http:/i.test(String(endpoint))) problems.push('tls needs an https:// endpoint');
  if (accountId && !usesSns) problems.push('accountId is for finding topics, and sqs has none');
  refuse(INVALID, problems);

  const { maxMessageBytes } = capabilitiesOf(usesSns, given.fifo);
  const settings: Settings = { maxMessageBytes, ...given };
  const clients = await (url ? clientsFromUrl(url, settings) : ownClients(sqs as SQSClient, sns));
  const transport = new AwsTransport(clients, settings);
  await transport.open().catch(async (error) => {
    await transport.close();
    throw error;
  });
  return transport;
}
