import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { text } from 'node:stream/consumers';
import { SNS } from '@aws-sdk/client-sns';
import { SQS } from '@aws-sdk/client-sqs';
import { connectAws } from 'millrace/aws';
import { onTestFinished, vi } from 'vitest';
import { DUMMY_KEYS, REGION } from '../../../scripts/brokers/aws.js';
import { closing } from '../../support/helpers.js';

export const endpointOf = (broker) => new URL(broker.url).searchParams.get('endpoint');

export const urlOf = (scheme, endpoint) =>
  `${scheme}://${DUMMY_KEYS.accessKeyId}:${DUMMY_KEYS.secretAccessKey}@${REGION}?endpoint=${endpoint}`;

/** A silent transport, closed after the test. */
export const open = (scheme, endpoint, options = {}) =>
  closing(connectAws({ url: urlOf(scheme, endpoint), logger: false, lease: 2000, ...options }));

/** The SDK's own clients, and short ways to look at a queue by its name. */
export function bareClients(endpoint, more = {}) {
  const config = { region: REGION, endpoint, credentials: { ...DUMMY_KEYS }, ...more };
  const [sqs, sns] = [new SQS(config), new SNS(config)];
  onTestFinished(() => {
    sqs.destroy();
    sns.destroy();
  });
  const urlOf = async (QueueName) => (await sqs.getQueueUrl({ QueueName })).QueueUrl;
  const attributesOf = async (name) =>
    (await sqs.getQueueAttributes({ QueueUrl: await urlOf(name), AttributeNames: ['All'] }))
      .Attributes;
  return {
    sqs,
    sns,
    urlOf,
    attributesOf,
    queues: async (QueueNamePrefix) =>
      ((await sqs.listQueues({ QueueNamePrefix })).QueueUrls ?? []).map((url) =>
        url.split('/').at(-1),
      ),
    send: async (name, MessageBody, more = {}) =>
      sqs.sendMessage({ QueueUrl: await urlOf(name), MessageBody, ...more }),
    async receive(name) {
      const input = { MessageAttributeNames: ['All'], MessageSystemAttributeNames: ['All'] };
      const QueueUrl = await urlOf(name);
      return (await sqs.receiveMessage({ QueueUrl, WaitTimeSeconds: 20, ...input })).Messages[0];
    },
    /** How many messages the queue has, in any state. */
    depthOf: async (name) =>
      Object.entries(await attributesOf(name))
        .filter(([key]) => key.startsWith('ApproximateNumberOfMessages'))
        .reduce((sum, [, count]) => sum + Number(count), 0),
  };
}

export const topicArn = (name) => `arn:aws:sns:${REGION}:000000000000:${name}`;
export const queueArn = (name) => `arn:aws:sqs:${REGION}:000000000000:${name}`;

export const asAttributes = (values) =>
  Object.fromEntries(
    Object.entries(values).map(([name, StringValue]) => [
      name,
      { DataType: 'String', StringValue },
    ]),
  );

/** Subscribes without settling, and gives the growing list of deliveries. */
export async function holding(transport, topic, options = { group: 'g' }) {
  const deliveries = [];
  const subscription = await transport.subscribe(topic, (each) => deliveries.push(each), options);
  return Object.assign(deliveries, { subscription });
}

/** Moves the wall clock of this process alone. */
export function skipAhead(duration) {
  const now = Date.now.bind(Date);
  const spy = vi.spyOn(Date, 'now').mockImplementation(() => now() + duration);
  onTestFinished(() => spy.mockRestore());
}

/** An error as SQS gives it. */
export const sqsError = (status, code, message = code) => ({
  status,
  body: JSON.stringify({ __type: `com.amazonaws.sqs#${code}`, message }),
});

/**
 * Stands in front of the emulator, for faults that it cannot produce, and records the calls.
 * `proxy.on[action](input, pass)` gives the answer; `pass(input)` gets the emulator's.
 */
export async function startProxy(target, tls?) {
  const calls = [];
  const on = {};
  const agents = new Set();
  async function serve(incoming, outgoing) {
    const body = await text(incoming);
    const { 'x-amz-target': sqsAction, 'content-length': _, ...headers } = incoming.headers;
    const input = sqsAction ? JSON.parse(body) : Object.fromEntries(new URLSearchParams(body));
    const action = sqsAction?.split('.')[1] ?? input.Action;
    calls.push({ action, input });
    const pass = async (changed = input) => {
      const upstream = request(target, {
        method: 'POST',
        headers: { ...headers, ...(sqsAction && { 'x-amz-target': sqsAction }) },
      });
      agents.add(upstream);
      upstream.end(sqsAction ? JSON.stringify(changed) : String(new URLSearchParams(changed)));
      const [answer] = await once(upstream, 'response');
      agents.delete(upstream);
      return { status: answer.statusCode, body: await text(answer) };
    };
    const answer = await ((on[action] ?? on.any)?.(input, pass) ?? pass());
    const type = sqsAction ? 'application/x-amz-json-1.0' : 'text/xml';
    outgoing.writeHead(answer.status, { 'content-type': type }).end(answer.body);
  }
  const listener = (incoming, outgoing) =>
    serve(incoming, outgoing).catch(() => outgoing.destroy());
  const server = tls ? createTlsServer(tls, listener) : createServer(listener);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const stop = () => {
    server.close();
    server.closeAllConnections();
    for (const upstream of agents) upstream.destroy();
  };
  onTestFinished(stop);
  return {
    on,
    stop,
    calls,
    endpoint: `${tls ? 'https' : 'http'}://127.0.0.1:${server.address().port}`,
    inputsOf: (name) => calls.filter(({ action }) => action === name).map(({ input }) => input),
  };
}

/** Answers an SQS batch call with status 200 and a failure for each entry that `failureOf` gives one. */
export const failingEntries = (failureOf) => async (input, pass) => {
  const verdicts = input.Entries.map((entry) => [entry, failureOf(entry)]);
  const Entries = verdicts.filter(([, failure]) => !failure).map(([entry]) => entry);
  const Failed = verdicts.flatMap(([{ Id }, failure]) => (failure ? [{ Id, ...failure }] : []));
  const passed = Entries.length > 0 ? JSON.parse((await pass({ ...input, Entries })).body) : {};
  return { status: 200, body: JSON.stringify({ Successful: passed.Successful ?? [], Failed }) };
};
