import { scrubbed } from '../../../src/core/adapter/client-error.js';
import { ConfigError, TransportError } from '../../../src/core/errors.js';
import { within } from '../../../src/core/time.js';
import type { Address } from './driver.js';
import type { LinkSettings } from './link.js';

const MAX_SEEDS = 32;

type Pool = Address & Omit<LinkSettings, 'seeds'>;
type CreateCluster = (options: object) => { connectionPoolBuilder: { build(): Promise<Pool> } };

/**
 * The brokers and the security settings of a kafkajs `Kafka`. It shows them only to the
 * connections that it builds, so some are built and never opened.
 */
export async function settingsOf(client: object, timeout: number): Promise<LinkSettings> {
  const key = Object.getOwnPropertySymbols(client).find(
    ({ description }) => description === 'private:Kafka:createCluster',
  );
  if (!key) throw new ConfigError('Invalid client', ['it must be a Kafka of kafkajs 2.2']);
  const builder = (Reflect.get(client, key) as CreateCluster)({}).connectionPoolBuilder;
  const build = (): Promise<Pool> =>
    within(timeout, builder.build(), () => {
      throw new Error(`No answer within ${timeout} ms`);
    }).catch((error) => {
      const cause = scrubbed(error);
      const message = `The Kafka client gave no brokers: ${cause.message}`;
      throw new TransportError('BROKER_UNREACHABLE', message, { cause });
    });

  // Each one is for the next broker of the list, which starts over at its end.
  let pool = await build();
  const { clientId = 'kafkajs', ssl, sasl, socketFactory } = pool;
  const seeds: Address[] = [];
  const isNew = (): boolean =>
    !seeds.some(({ host, port }) => host === pool.host && port === pool.port);
  for (; isNew() && seeds.length < MAX_SEEDS; pool = await build()) {
    seeds.push({ host: pool.host, port: pool.port });
  }
  return { seeds, clientId, ssl, sasl, socketFactory };
}
