import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { nkeys } from '@nats-io/transport-node';
import { ConfigError, createMessage, event, TransportError } from 'millrace';
import { connectNats } from 'millrace/nats';
import { describe, expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { makeCertificates } from '../../../scripts/brokers/certificates.js';
import { nats } from '../../../scripts/brokers/nats.js';
import { freePort } from '../../../scripts/brokers/server.js';
import { describeInstalled } from '../../support/brokers.js';
import { recordingLogger, scratchDir, testService, until } from '../../support/helpers.js';
import { runScript } from '../../support/processes.js';
import {
  bare,
  expectReplies,
  expectRoundTrip,
  failureOf,
  hold,
  LEDGER,
  messages,
  open,
  ownNats,
} from './support.js';

async function failedStart(transport) {
  const logger = recordingLogger();
  const app = testService({ transport, logger });
  app.on(event('placed', z.number()), () => {});
  const error = await failureOf(app.start());
  expect(error).toBeInstanceOf(TransportError);
  expect(inspect([error, logger.lines, app.health()], { depth: 9 })).not.toContain('hunter2');
  return error;
}

/** An operator, an account and a user, as `nsc` would make them. */
function makeOperator() {
  const [operator, system, account] = [
    nkeys.createOperator(),
    nkeys.createAccount(),
    nkeys.createAccount(),
  ];
  const part = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
  const jwt = (issuer, subject, claims) => {
    const [iss, sub] = [issuer.getPublicKey(), subject.getPublicKey()];
    const body = part({ iat: 1, iss, sub, name: 'test', nats: { ...claims, version: 2 } });
    const text = `${part({ typ: 'JWT', alg: 'ed25519-nkey' })}.${body}`;
    return `${text}.${Buffer.from(issuer.sign(Buffer.from(text))).toString('base64url')}`;
  };
  const free = { subs: -1, data: -1, payload: -1 };
  const limits = { ...free, conn: -1, imports: -1, exports: -1, wildcards: true };
  const storage = { mem_storage: -1, disk_storage: -1, streams: -1, consumer: -1 };
  const accounts = {
    [system.getPublicKey()]: jwt(operator, system, { type: 'account', limits }),
    [account.getPublicKey()]: jwt(operator, account, {
      type: 'account',
      limits: { ...limits, ...storage },
    }),
  };
  const credsFrom = (issuer) => {
    const user = nkeys.createUser();
    const block = (name, text) => `-----BEGIN ${name}-----\n${text}\n------END ${name}------`;
    return [
      block('NATS USER JWT', jwt(issuer, user, { type: 'user', ...free })),
      block('USER NKEY SEED', Buffer.from(user.getSeed())),
    ].join('\n\n');
  };
  return {
    config: [
      `operator: "${jwt(operator, operator, { type: 'operator' })}"`,
      `system_account: "${system.getPublicKey()}"`,
      'resolver: MEMORY',
      `resolver_preload: ${JSON.stringify(accounts)}`,
    ],
    creds: credsFrom(account),
    strangers: credsFrom(nkeys.createAccount()),
  };
}

describe('connectNats', () => {
  const url = 'nats://127.0.0.1:1';
  test.each([
    [{}, /either url or client/],
    [{ url: 'tls://127.0.0.1' }, /\?tls=true/],
    [{ url: 'nats://' }, /needs a host/],
    [{ url: `${url}/orders` }, /no path/],
    [{ url: 'nats://:hunter2@127.0.0.1' }, /needs a user/],
    [{ url: `${url}?leese=5` }, /leese/],
    [{ url: `${url}?replicas=7` }, /from 1 to 5/],
    [{ url, domain: 'a.b' }, /domain/],
    [{ url, password: 'hunter2' }, /go together/],
    [{ url, user: 'a', password: 'b', token: 'hunter2' }, /either user or token/],
    [{ url, tls: { cert: 'x' } }, /go together/],
    [{ url, tls: { rejectUnauthorised: false } }, /rejectUnauthorised/],
    [{ url, clientOptions: { maxReconnectAttempts: 3 } }, /which Millrace sets/],
    [{ url, streamConfig: { subjects: ['x'] } }, /which Millrace sets/],
    [{ url, creds: 'hunter2' }, /not a .creds file/],
    [{ url: `${url}?credsFile=no-such.creds` }, /ENOENT/],
  ])('refuses %j', async (options, problem) => {
    const error = await failureOf(connectNats(options));
    expect(error).toBeInstanceOf(ConfigError);
    expect(error.message).toMatch(problem);
    expect(inspect(error)).not.toContain('hunter2');
  });

  test('names a wrong port, and not the password', async () => {
    const port = await freePort();
    const error = await failedStart(`nats://app:hunter2@127.0.0.1:${port}`);
    expect(error.code).toBe('BROKER_UNREACHABLE');
    expect(error.message).toContain(`127.0.0.1:${port}`);
  });

  test('gives up on a port that never greets, and lets the process exit', async () => {
    const server = createServer((socket) => socket.on('error', () => {})).listen(0, '127.0.0.1');
    await once(server, 'listening');
    onTestFinished(() => void server.close());
    const args = [`nats://127.0.0.1:${server.address().port}?timeout=300`];
    const child = runScript('test/adapters/nats/leaver.ts', { args });
    expect([await child.ended, ...child.lines]).toEqual([0, 'BROKER_UNREACHABLE']);
  });
});

describeInstalled(nats, 'connecting to nats', () => {
  test('logs in with a user and password, past a host that is down', async () => {
    const { port, url } = await ownNats(['authorization { user: app, password: "p@ss/w:rd" }']);
    const hosts = `127.0.0.1:${await freePort()},127.0.0.1:${port}`;
    const clientOptions = { noRandomize: true };
    await expectRoundTrip(
      await open({ url: `nats://app:p%40ss%2Fw%3Ard@${hosts}`, clientOptions }),
    );
    await expectReplies(await open({ url, user: 'app', password: 'p@ss/w:rd' }));

    const error = await failedStart(`nats://app:hunter2@127.0.0.1:${port}`);
    expect(error.code).toBe('BROKER_REFUSED');
    expect(error.message).toMatch(/Authorization Violation.*check the credentials/);
  });

  test('logs in with a token', async () => {
    const { port, url } = await ownNats(['authorization { token: "sesame" }']);
    await expectRoundTrip(await open({ url: `nats://sesame@127.0.0.1:${port}` }));
    await expectRoundTrip(await open({ url, token: 'sesame' }));
    expect((await failedStart(`nats://hunter2@127.0.0.1:${port}`)).code).toBe('BROKER_REFUSED');
  });

  test('logs in with creds, and reconnects while their file is broken', async () => {
    const { config, creds, strangers } = makeOperator();
    const server = await ownNats(config);
    const credsFile = join(scratchDir(), 'app.creds');
    writeFileSync(credsFile, creds);
    await expectRoundTrip(await open({ url: server.url, creds }));
    const error = await failureOf(open({ url: server.url, creds: strangers }));
    expect(error.code).toBe('BROKER_REFUSED');

    const transport = await open({ url: `${server.url}?${new URLSearchParams({ credsFile })}` });
    writeFileSync(credsFile, '');
    await server.restart();
    await expectRoundTrip(transport);
  });

  test('speaks mutual TLS, and trusts only its authority', async () => {
    const { ca, caFile, certFile, keyFile } = makeCertificates(scratchDir());
    const files = `cert_file: "${certFile}", key_file: "${keyFile}", ca_file: "${caFile}"`;
    const { url } = await ownNats([`tls { ${files}, verify: true, timeout: 20 }`]);
    const identity = { cert: readFileSync(certFile), key: readFileSync(keyFile) };
    const transport = await open({ url, tls: { ca, ...identity } });
    await expectRoundTrip(transport);
    await expectReplies(transport);

    expect((await failedStart(`${url}?tls=true`)).message).toMatch(/certificate/);
    expect(await failureOf(open({ url, tls: { ca }, timeout: 2000 }))).toBeInstanceOf(
      TransportError,
    );
  });

  test('does not fall back to plain text when TLS is asked for', async () => {
    const { url } = await ownNats();
    expect((await failedStart(`${url}?tls=true`)).message).toMatch(/does not support 'tls'/);
  });

  test('uses your own client, and leaves it open and without subscriptions', async () => {
    const { url } = await ownNats();
    const { nc, jsm } = await bare(url);
    await jsm.getAccountInfo();
    const before = nc.protocol.subscriptions.size();
    await expect(open({ client: nc, token: 'x' })).rejects.toThrow(/cannot change your own client/);
    const transport = await open({ client: nc });
    await expectRoundTrip(transport);
    await expectReplies(transport);
    await hold(transport, 'news', {});
    await transport.close();
    await nc.flush();
    expect(nc.protocol.subscriptions.size()).toBe(before);

    const { subscription } = await hold(await open({ client: nc }), 'news');
    await nc.close();
    await expect.poll(() => subscription.health().error).toMatch(/closed/);
    await expect(open({ client: nc })).rejects.toThrow(/closed/);
  });

  test("takes the server's max_payload and domain, and says when JetStream is silent", async () => {
    const { url } = await ownNats(['max_payload: 65536'], 'domain: hub');
    const transport = await open({ url: `${url}?domain=hub` });
    await expectRoundTrip(transport);
    expect(transport.capabilities.maxMessageBytes).toBe(65_536);
    await expect(transport.publish('big', createMessage('x'.repeat(65_536)))).rejects.toThrow(
      /65536/,
    );
    await expect(hold(await open({ url, domain: 'nowhere' }), 'news')).rejects.toThrow(
      /JetStream does not answer/,
    );
  });

  test('runs on the documented permissions, and names a subject that is denied', async () => {
    const api = (...names) => names.map((name) => `$JS.API.${name}`);
    const publish = [
      ...['orders', 'millrace.reply.*', '$JS.ACK.>', '$MILLRACE.attempts.v1.>'],
      ...api('STREAM.NAMES', 'STREAM.INFO.*', 'STREAM.MSG.GET.*', `STREAM.MSG.DELETE.${LEDGER}`),
      ...api('CONSUMER.INFO.*.*', 'CONSUMER.MSG.NEXT.*.*'),
    ];
    const subscribe = ['_INBOX.>', 'millrace.reply.*'];
    const users = [
      { user: 'admin', password: 'a' },
      { user: 'app', password: 'b', permissions: { publish, subscribe } },
      { user: 'deaf', password: 'c', permissions: { subscribe: ['nothing'] } },
    ];
    const { url } = await ownNats([`authorization: ${JSON.stringify({ users })}`]);
    const admin = await open({ url, user: 'admin', password: 'a' });
    await admin.provision('orders', { group: 'g' });
    await admin.provision('secrets');
    const logger = recordingLogger();
    const app = await open({ url, user: 'app', password: 'b', provision: false, logger });
    await expectRoundTrip(app, 'orders');
    expect(logger.lines.filter(({ level }) => level === 'warn')).toEqual([]);

    for (const [work, subject] of [
      [() => app.publish('secrets', messages('x')), 'secrets'],
      [() => app.publish('secrets', messages('x'), { transient: true }), 'secrets'],
      [() => hold(app, 'secrets', { transient: true }), 'secrets'],
      [() => app.provision('other'), 'STREAM.CREATE.other'],
      [() => open({ url, user: 'deaf', password: 'c' }), '_INBOX'],
    ]) {
      const error = await failureOf(work());
      expect([error.code, error.message]).toEqual([
        'BROKER_REFUSED',
        expect.stringContaining(subject),
      ]);
    }
    const { deliveries } = await hold(app, 'orders');
    await app.publish('orders', messages('still fine'));
    await until(() => deliveries.length === 1);
  });
});
