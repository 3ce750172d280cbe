import { readFileSync } from 'node:fs';
import { inspect } from 'node:util';
import { ConfigError, createMessage, event, TransportError } from 'millrace';
import { connectAws } from 'millrace/aws';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { aws, DUMMY_KEYS } from '../../../scripts/brokers/aws.js';
import { makeCertificates } from '../../../scripts/brokers/certificates.js';
import { freePort } from '../../../scripts/brokers/server.js';
import { describeBroker } from '../../support/brokers.js';
import {
  closing,
  collect,
  gate,
  recordingLogger,
  scratchDir,
  testService,
  unique,
  until,
} from '../../support/helpers.js';
import { runScript } from '../../support/processes.js';
import { bareClients, endpointOf, open, sqsError, startProxy, urlOf } from './support.js';

const SECRET = DUMMY_KEYS.secretAccessKey;
const NOWHERE = 'http://127.0.0.1:9';

async function startFailure(transport) {
  const logger = recordingLogger();
  const app = testService({ transport, logger });
  app.on(event(unique(), z.number()), () => {});
  const error = await app.start().catch((thrown) => thrown);
  expect(error).toBeInstanceOf(TransportError);
  expect(inspect([error, logger.lines], { depth: 10 })).not.toContain(SECRET);
  return error;
}

async function roundTrip(transport) {
  const topic = unique();
  const messages = await collect(transport, topic);
  await transport.publish(topic, createMessage('x'));
  await until(() => messages.length === 1);
}

test.each([
  [{ url: `aws://k:s@localhost:4566?endpoint=${NOWHERE}` }, /needs a region/],
  [{ url: `aws://k@us-east-1?endpoint=${NOWHERE}` }, /both an access key id and its secret/],
  [{ url: `${urlOf('aws', NOWHERE)}&lease=1500` }, /lease must be whole seconds/],
  [{ url: `${urlOf('aws', NOWHERE)}&region=x` }, /"region" is not an option/],
  [{ url: urlOf('aws', '127.0.0.1:9') }, /endpoint must be an http/],
  [{ url: urlOf('aws', NOWHERE), waitTime: 21_000 }, /waitTime must be/],
  [{ url: urlOf('aws', NOWHERE), maxMessageBytes: 2 ** 21 }, /maxMessageBytes must be/],
  [{ url: urlOf('aws', NOWHERE), prefix: 'a.b' }, /prefix must be/],
  [{ url: urlOf('aws', NOWHERE), tls: { ca: 'x' } }, /tls needs an https/],
  [{ url: urlOf('aws', NOWHERE), credentials: { accessKeyId: 'k' } }, /credentials must be/],
  [{ url: urlOf('sqs', NOWHERE), accountId: '000000000000' }, /sqs has none/],
  [{ sqs: { send() {} }, endpoint: NOWHERE }, /endpoint cannot change your own client/],
  [{ sns: { send() {} } }, /sns must be an SNSClient\n.*\n- sns needs sqs/],
  [{}, /either url or sqs/],
])('refuses the options %j', async (options, problem) => {
  const error = await connectAws(options).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(ConfigError);
  expect(error.message).toMatch(problem);
});

describeBroker(aws, 'connecting to AWS', (broker) => {
  const endpoint = () => endpointOf(broker);

  test('a wrong secret fails start(), and neither it nor the request shows', async () => {
    const proxy = await startProxy(endpoint());
    const message = `The signature does not match ${SECRET}.\n\nThe Canonical String: a-token`;
    proxy.on.any = () => sqsError(403, 'SignatureDoesNotMatch', message);
    const error = await startFailure(urlOf('aws', proxy.endpoint));
    expect(error.code).toBe('BROKER_REFUSED');
    expect(error.message).toMatch(/SignatureDoesNotMatch.*Check the access key/);
    expect(inspect(error)).not.toContain('a-token');
    expect(proxy.calls).toHaveLength(1);
  });

  test('a wrong port fails start()', async () => {
    const port = await freePort();
    const error = await startFailure(urlOf('sqs', `http://127.0.0.1:${port}`));
    expect(error.code).toBe('BROKER_UNREACHABLE');
    expect(error.message).toContain(`127.0.0.1:${port}`);
  });

  test('a server that never answers, or is not AWS, fails start()', async () => {
    const proxy = await startProxy(endpoint());
    proxy.on.any = () => gate().opened;
    const url = urlOf('aws', proxy.endpoint);
    expect((await startFailure(`${url}&timeout=300`)).message).toMatch(/no answer within/);
    proxy.on.any = () => ({ status: 404, body: '<html>Not here</html>' });
    expect((await startFailure(url)).message).toMatch(/not from SQS or SNS/);
  });

  test('credentials that never come do not outlast the deadline', async () => {
    const credentials = () => gate().opened;
    await expect(open('sqs', endpoint(), { credentials, timeout: 200 })).rejects.toThrow(
      /no answer within/,
    );
  });

  test('waits out throttling, and takes a denial as proof of the credentials', async () => {
    const proxy = await startProxy(endpoint());
    proxy.on.any = () =>
      proxy.calls.length < 5 ? sqsError(400, 'RequestThrottled') : sqsError(403, 'AccessDenied');
    await open('sqs', proxy.endpoint);
    expect(proxy.calls).toHaveLength(5);
  });

  test('speaks TLS with a private authority and a client certificate', async () => {
    const { ca, certFile, keyFile } = makeCertificates(scratchDir());
    const tls = { ca, cert: readFileSync(certFile), key: readFileSync(keyFile) };
    const proxy = await startProxy(endpoint(), { ...tls, requestCert: true });
    await expect(open('aws', proxy.endpoint)).rejects.toThrow(/certificate/);
    await expect(open('aws', proxy.endpoint, { tls: { ca } })).rejects.toThrow(TransportError);
    await roundTrip(await open('aws', proxy.endpoint, { tls }));
  });

  test('uses your own clients, and leaves them working', async () => {
    const { sqs, sns } = bareClients(endpoint());
    for (const [name, clients] of Object.entries({ aws: { sqs, sns }, sqs: { sqs } })) {
      const transport = await connectAws({ ...clients, logger: false });
      expect(transport.capabilities.name).toBe(name);
      await roundTrip(transport);
      await transport.close();
    }
    const far = bareClients(endpoint(), { region: 'eu-west-1' });
    await expect(connectAws({ sqs, sns: far.sns })).rejects.toThrow(/same region/);
    expect((await sqs.listQueues({})).QueueUrls.length).toBeGreaterThan(0);
  });

  test('refuses more subscriptions than your own client has sockets for', async () => {
    const { sqs } = bareClients(endpoint(), { requestHandler: { httpAgent: { maxSockets: 5 } } });
    const transport = await closing(connectAws({ sqs, logger: false }));
    await collect(transport, unique());
    const second = await transport.subscribe(unique(), () => {}, { group: 'g' });
    await expect(collect(transport, unique())).rejects.toThrow(/only 5: raise maxSockets/);
    await second.close();
    await roundTrip(transport);
  });

  test('more long polls than the SDK has sockets by default do not starve a publish', async () => {
    const proxy = await startProxy(endpoint());
    const transport = await open('sqs', proxy.endpoint);
    await Promise.all(Array.from({ length: 60 }, () => collect(transport, unique())));
    const polls = () => proxy.inputsOf('ReceiveMessage').filter((each) => each.WaitTimeSeconds);
    await until(() => polls().length >= 60);
    await roundTrip(transport);
  });

  test('sqs:// needs no SNS package, and a process exits with AWS gone', async () => {
    const proxy = await startProxy(endpoint());
    const args = [urlOf('aws', proxy.endpoint), urlOf('sqs', proxy.endpoint), unique()];
    const child = runScript('test/adapters/aws/without-sns.fixture.ts', { args });
    await child.printed(/npm install @aws-sdk\/client-sns$/);
    await child.printed(/^live$/);
    proxy.stop();
    await child.printed(/^closed$/);
    expect(await child.ended).toBe(0);
  });
});
