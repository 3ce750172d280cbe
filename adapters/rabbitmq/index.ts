import { transportRules } from '../../src/core/adapter/transport.js';
import { is, overlay, problemsIn, type Rules, refuse } from '../../src/core/options.js';
import type { Transport } from '../../src/core/transport.js';
import { CAPABILITIES } from './capabilities.js';
import { watermillMarshaler } from './marshaler.js';
import type { RabbitMQOptions, Settings } from './options.js';
import { type Connection, sourceFromUrl, sourceOver } from './source.js';
import { RabbitMQTransport } from './transport.js';
import { readRabbitMQUrl, tuningRules } from './url.js';

export {
  type RabbitMQMarshaler,
  type RabbitMQProperties,
  type RabbitMQPublishing,
  type RabbitMQRecord,
  watermillMarshaler,
} from './marshaler.js';
export type { RabbitMQOptions } from './options.js';

const DEFAULTS: Settings = {
  connectionName: 'millrace',
  queueType: 'quorum',
  timeout: 10_000,
  lease: 60_000,
  maxMessageBytes: CAPABILITIES.maxMessageBytes,
  marshaler: watermillMarshaler,
};

const CONNECTION_OPTIONS = ['username', 'password', 'tls', 'lease', 'connectionName'] as const;

const rules: Rules<RabbitMQOptions> = {
  ...transportRules,
  ...tuningRules,
  url: is.text,
  connection: is.withMethods(
    "a connection from amqplib's promise API",
    'createConfirmChannel',
    'on',
  ),
  username: is.text,
  password: is.text,
  tls: is.object,
  queueName: is.function,
  marshaler: is.withMethods('an object with marshal and unmarshal', 'marshal', 'unmarshal'),
};

/**
 * Connects to RabbitMQ: one node, or the first of several that answers.
 *
 * @example
 * await connectRabbitMQ({ url: 'amqps://billing@mq1,mq2/shop', password, tls: { ca } });
 */
export async function connectRabbitMQ(options: RabbitMQOptions): Promise<Transport> {
  const problems = problemsIn(options, rules);
  const { connection, tls } = options ?? {};
  const url = typeof options?.url === 'string' ? readRabbitMQUrl(options.url) : undefined;
  problems.push(...(url?.problems ?? []));
  if (!url === !connection) problems.push('give either url or connection');
  if (tls && url?.scheme === 'amqp') problems.push('tls needs an amqps:// URL');
  for (const name of connection ? CONNECTION_OPTIONS : []) {
    if (options[name] !== undefined) problems.push(`${name} cannot change your own connection`);
  }
  refuse('Invalid options for connectRabbitMQ()', problems);

  const settings = overlay(DEFAULTS, url?.options, options);
  const source = url ? sourceFromUrl(url, settings) : sourceOver(connection as Connection);
  const transport = new RabbitMQTransport(source, settings);
  await transport.open().catch(async (error) => {
    await transport.close();
    throw error;
  });
  return transport;
}
