import { createMessage } from 'millrace';
import { expect, test, vi } from 'vitest';
import { aws } from '../../../scripts/brokers/aws.js';
import { describeBroker } from '../../support/brokers.js';
import { collect, gate, quiet, recordingLogger, unique, until } from '../../support/helpers.js';
import {
  bareClients,
  endpointOf,
  open,
  queueArn,
  skipAhead,
  sqsError,
  startProxy,
} from './support.js';

const DAY = 86_400_000;
const isForDelays = ({ QueueUrl, QueueName }) => (QueueUrl ?? QueueName).includes('delayed_');
const denied = () => sqsError(403, 'AccessDenied');

describeBroker(aws, 'delays on AWS', (broker) => {
  const endpoint = () => endpointOf(broker);
  const delayQueueOf = async (bare, topic) =>
    (await bare.queues('delayed_')).find((name) => name.includes(topic));

  test('each mode has a standard delay queue of its own, under a fixed name', async () => {
    const prefix = `${unique()}-`;
    for (const scheme of ['aws', 'sqs']) {
      for (const fifo of [false, true]) {
        await (await open(scheme, endpoint(), { prefix, fifo })).provision('orders.placed');
      }
    }
    const names = await bareClients(endpoint()).queues(`${prefix}delayed_`);
    expect(names.map((name) => name.slice(prefix.length)).sort()).toEqual([
      'delayed_aws-fifo_orders__placed--a4a5fb9ae500',
      'delayed_aws_orders__placed--b8337f25025e',
      'delayed_sqs-fifo_orders__placed--0084b2e5e69d',
      'delayed_sqs_orders__placed--63894bc306c9',
    ]);
  });

  test('a plain subscriber gets it when due, as it would an undelayed one', async () => {
    const [transport, topic] = [await open('aws', endpoint()), unique()];
    const bare = bareClients(endpoint());
    const { TopicArn } = await bare.sns.createTopic({ Name: topic });
    await bare.sqs.createQueue({ QueueName: `${topic}-plain` });
    const Attributes = { RawMessageDelivery: 'true' };
    const Endpoint = queueArn(`${topic}-plain`);
    await bare.sns.subscribe({ TopicArn, Protocol: 'sqs', Endpoint, Attributes });
    await collect(transport, topic);
    const message = createMessage('x', { metadata: { a: 'b' } });
    await transport.publish(topic, message);
    const next = async () => {
      const received = await bare.receive(`${topic}-plain`);
      const QueueUrl = await bare.urlOf(`${topic}-plain`);
      await bare.sqs.deleteMessage({ QueueUrl, ReceiptHandle: received.ReceiptHandle });
      return [received.Body, received.MessageAttributes];
    };
    const undelayed = await next();
    const sentAt = Date.now();
    await transport.publish(topic, message, { delay: 900 });
    expect(await next()).toEqual(undelayed);
    expect(Date.now() - sentAt).toBeGreaterThanOrEqual(900);
  });

  test('two movers publish each message once', async () => {
    const topic = unique();
    // A lease that a busy machine lets run out would repeat messages, as it may.
    const patient = () => open('aws', endpoint(), { lease: 120_000, timeout: 60_000 });
    const transports = [await patient(), await patient()];
    const seen = await Promise.all(transports.map((each) => collect(each, topic)));
    const messages = Array.from({ length: 200 }, () => createMessage('x'));
    await transports[0].publish(topic, messages, { delay: 1 });
    await until(() => seen.flat().length >= 200);
    const bare = bareClients(endpoint());
    await until(async () => (await bare.depthOf(await delayQueueOf(bare, topic))) === 0);
    await quiet();
    const idsOf = (list) => list.map(({ id }) => id).sort();
    expect(idsOf(seen.flat())).toEqual(idsOf(messages));
  });

  test('a delay outlasts an outage', async ({ skip }) => {
    if (!broker.isOwn) skip('the broker is not ours to restart');
    const [transport, topic] = [await open('sqs', endpoint()), unique()];
    const messages = await collect(transport, topic);
    await transport.publish(topic, createMessage('x'), { delay: 1 });
    await broker.restart();
    await until(() => messages.length === 1);
  });

  test('waits 30 days in hops that SQS allows, and keeps its FIFO key', async () => {
    const [proxy, topic] = [await startProxy(endpoint()), unique()];
    const transport = await open('sqs', proxy.endpoint, { fifo: true });
    const messages = await collect(transport, topic);
    const delays = [];
    proxy.on.SendMessageBatch = (input, pass) => {
      if (!isForDelays(input)) return pass();
      delays.push(input.Entries[0].DelaySeconds);
      if (delays.length === 3) skipAhead(30 * DAY + 1000);
      return pass({ ...input, Entries: [{ ...input.Entries[0], DelaySeconds: 0 }] });
    };
    const message = createMessage('x', { metadata: { partition_key: 'k' } });
    await transport.publish(topic, message, { delay: 30 * DAY });
    await until(() => messages.length === 1);
    vi.restoreAllMocks();
    expect(delays).toEqual([900, 900, 900]);
    const moves = proxy.inputsOf('SendMessageBatch').filter((each) => !isForDelays(each));
    expect(moves).toMatchObject([{ Entries: [{ MessageGroupId: 'k' }] }]);
  });

  test('on FIFO, a move that is repeated has the same ids, and arrives once', async () => {
    const [proxy, topic] = [await startProxy(endpoint()), unique()];
    const transport = await open('sqs', proxy.endpoint, { fifo: true, lease: 1000 });
    const messages = await collect(transport, topic);
    const moves = () => proxy.inputsOf('SendMessageBatch').filter((each) => !isForDelays(each));
    proxy.on.DeleteMessageBatch = (input, pass) =>
      isForDelays(input) && moves().length < 2 ? denied() : pass();
    await transport.publish(topic, createMessage('x'), { delay: 1 });
    await until(() => moves().length === 2);
    await quiet();
    expect(moves()[1]).toEqual(moves()[0]);
    expect(messages).toHaveLength(1);
  });

  test('a stop lets a move end, and so repeats none', async () => {
    const [proxy, topic] = [await startProxy(endpoint()), unique()];
    const transport = await open('aws', proxy.endpoint);
    await collect(transport, topic);
    const closed = gate();
    proxy.on.PublishBatch = async (_, pass) => {
      transport.close().then(closed.open);
      await quiet();
      return pass();
    };
    await transport.publish(topic, createMessage('x'), { delay: 1 });
    await closed.opened;
    const bare = bareClients(endpoint());
    expect(await bare.depthOf(await delayQueueOf(bare, topic))).toBe(0);
    expect(await bare.depthOf(`${topic}_observer`)).toBe(1);
  });

  test('a mover without rights warns, stops nothing else, and loses nothing', async () => {
    const [proxy, topic, logger] = [await startProxy(endpoint()), unique(), recordingLogger()];
    const sender = await open('sqs', endpoint());
    await sender.publish(topic, createMessage('x', { id: 'late' }), { delay: 1 });
    proxy.on.GetQueueUrl = (input, pass) => (isForDelays(input) ? denied() : pass());
    const messages = await collect(await open('sqs', proxy.endpoint, { logger }), topic);
    await sender.publish(topic, createMessage('x', { id: 'plain' }));
    await until(() => messages.length === 1 && logger.lines.some(({ level }) => level === 'warn'));

    proxy.on.SendMessageBatch = (input, pass) => {
      if (isForDelays(input)) return pass();
      delete proxy.on.SendMessageBatch;
      return denied();
    };
    delete proxy.on.GetQueueUrl;
    await until(() => messages.length === 2);
    expect(messages.map(({ id }) => id)).toEqual(['plain', 'late']);
    expect(proxy.on.SendMessageBatch).toBeUndefined();
  });

  test('with provision: false, needs its queue, and finds one that is made later', async () => {
    const [topic, logger] = [unique(), recordingLogger()];
    const tags = { 'millrace:group': 'observer' };
    await bareClients(endpoint()).sqs.createQueue({ QueueName: topic, tags });
    const transport = await open('sqs', endpoint(), { provision: false, logger });
    const messages = await collect(transport, topic);
    const delay = () => transport.publish(topic, createMessage('x'), { delay: 1 });
    await expect(delay()).rejects.toThrow(`the queue "delayed_sqs_${topic}--`);
    await transport.provision(topic);
    await delay();
    await until(() => messages.length === 1);
    expect(logger.lines.filter(({ level }) => level === 'warn')).toEqual([]);
  });
});
