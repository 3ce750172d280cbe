import { inspect } from 'node:util';
import { createMessage, query } from 'millrace';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { freePort } from '../../../scripts/brokers/server.js';
import { recordingLogger, testService, unique, until } from '../../support/helpers.js';
import {
  clientOf,
  expectRoundTrip,
  failureOf,
  grant,
  hold,
  messages,
  open,
  unreliableClient,
} from './support.js';

export const PASSWORD = 'open-sesame';

export function describeConnecting(broker) {
  const sasl = (login = `admin:${PASSWORD}@`) =>
    `kafka://${login}127.0.0.1:${broker.ports.SASL_SSL}`;
  const trusting = () => ({ ca: broker.tls.ca });

  describe('connecting', () => {
    test.each(['plain', 'scram-sha-256', 'scram-sha-512'])(
      'logs in with %s over TLS, and names a wrong password',
      async (mechanism) => {
        await expectRoundTrip(
          await open({ url: `${sasl()}?mechanism=${mechanism}`, tls: trusting() }),
        );
        const url = sasl(`admin:${PASSWORD}!@`);
        const error = await failureOf(open({ url, mechanism, tls: trusting() }));
        expect(error.message).toMatch(/127\.0\.0\.1.*user name and password/);
        expect(error.code).toBe('BROKER_REFUSED');
        expect(inspect(error, { depth: 9, showHidden: true })).not.toContain(PASSWORD);
      },
    );

    test.each([
      [
        'a wrong password',
        () => `kafka://admin:${PASSWORD}!@127.0.0.1:${broker.ports.SASL_PLAINTEXT}`,
        /user name and password/,
      ],
      [
        'a wrong port',
        async () => `kafka://admin:${PASSWORD}@127.0.0.1:${await freePort()}`,
        /ECONNREFUSED/,
      ],
      [
        'no login',
        () => `kafka://127.0.0.1:${broker.ports.SASL_PLAINTEXT}`,
        /user name and password/,
      ],
      [
        'a login that is not asked for',
        () => broker.url.replace('//', `//admin:${PASSWORD}@`),
        /refused the login/,
      ],
      ['no TLS', () => sasl(), /needs tls/],
      ['an unknown authority', () => `${sasl()}?tls=true`, /TLS with .* failed.*certificate/],
    ])('%s is a clear error from start()', async (_, url, cause) => {
      const logger = recordingLogger();
      const error = await failureOf(testService({ transport: await url(), logger }).start());
      expect(error).toMatchObject({
        name: 'TransportError',
        message: expect.stringMatching(cause),
      });
      expect(inspect([error, logger.lines], { depth: 9, showHidden: true })).not.toContain(
        PASSWORD,
      );
    });

    test('shows a client certificate', async () => {
      const url = `kafka://127.0.0.1:${broker.ports.SSL}`;
      await expectRoundTrip(await open({ url, tls: broker.tls }));
      await expect(open({ url, tls: trusting() })).rejects.toThrow(/tls/i);
    });

    test('passes over a host that is down', async () => {
      const url = broker.url.replace('//', `//127.0.0.1:${await freePort()},`);
      await expectRoundTrip(await open({ url }));
    });

    test("the user's client lends its brokers and its login, and stays usable", async () => {
      const brokers = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${broker.ports.SASL_SSL}`];
      const client = clientOf(broker.url, {
        brokers: async () => brokers,
        ssl: trusting(),
        sasl: { mechanism: 'scram-sha-512', username: 'admin', password: PASSWORD },
        connectionTimeout: 30_000,
      });
      const admin = client.admin();
      await admin.connect();
      const [transport, topic] = [await open({ client }), unique()];
      await expectRoundTrip(transport, topic);
      await transport.close();
      expect(await admin.listTopics().finally(() => admin.disconnect())).toContain(topic);
    });

    test('a lease that the broker does not allow is an error that says so', async () => {
      const transport = await open({ url: broker.url, lease: 100 });
      await expect(hold(transport, unique())).rejects.toThrow(/set lease between/);
    });

    test('with provision: false, reading and writing are the only rights needed', async () => {
      const [topic, Negate] = [`${unique()}.a`, query(unique(), z.number(), { reply: z.number() })];
      const deployer = await open({ url: broker.url });
      await deployer.provision(topic, { group: 'g' });
      await deployer.provision(Negate.topic, { transient: true });
      const url = sasl(`app:${PASSWORD}@`);
      const transport = await open({ url, tls: trusting(), provision: false });
      const refusal = await failureOf(transport.publish(topic, createMessage('x')));
      expect(refusal.code).toBe('BROKER_REFUSED');
      expect(refusal.message).toMatch(new RegExp(`"${topic}".*grant the permissions`));

      await grant(broker.url, 'app', [
        ['GROUP', `${topic}_g`, 'READ'],
        ['GROUP', 'millrace.transient.*', 'READ'],
        ['GROUP', 'millrace.delay.*', 'READ'],
        ['TOPIC', 'millrace.*', 'READ', 'WRITE'],
        ['TOPIC', topic, 'READ', 'WRITE'],
      ]);
      await until(async () => !(await failureOf(transport.provision(topic, { onDemand: true }))));
      await expectRoundTrip(transport, topic);
      await transport.publish(topic, messages('later'), { delay: 1 });
      const { deliveries } = await hold(transport, topic);
      await until(() => deliveries.length === 1);
      const app = testService({ transport });
      app.handle(Negate, (number) => -number);
      await app.start();
      expect(await app.request(Negate, 4)).toBe(-4);
    });

    test('a closed transport has no socket left', async () => {
      const { network, client } = unreliableClient(broker.url);
      const transport = await open({ client });
      await hold(transport, unique());
      await transport.publish(unique(), messages('a'));
      await transport.close();
      expect(network.sockets.length).toBeGreaterThan(2);
      expect(network.sockets.filter(({ destroyed }) => !destroyed)).toEqual([]);
    });
  });
}
