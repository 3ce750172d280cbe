import { createMessage } from 'millrace';
import { expect, test } from 'vitest';
import { aws } from '../../../scripts/brokers/aws.js';
import { describeBroker } from '../../support/brokers.js';
import { drain, gate, quiet, textOf, unique } from '../../support/helpers.js';
import {
  asAttributes,
  bareClients,
  endpointOf,
  open,
  queueArn,
  skipAhead,
  startProxy,
  topicArn,
} from './support.js';

const numbered = (count, metadata?) =>
  Array.from({ length: count }, (_, at) => createMessage('x', { id: `m${at}`, metadata }));
const browsed = async (transport, topic) =>
  (await drain(transport.browse(topic))).map(({ message }) => message);

describeBroker(aws, 'kept topics and unique messages on AWS', (broker) => {
  const endpoint = () => endpointOf(broker);
  async function keeping(count, options = {}, scheme = 'sqs') {
    const [proxy, topic] = [await startProxy(endpoint()), unique()];
    const transport = await open(scheme, proxy.endpoint, options);
    await transport.provision(topic, { keep: true });
    await transport.publish(topic, numbered(count, { partition_key: 'k' }));
    return { proxy, topic, transport, bare: bareClients(endpoint()) };
  }

  test('takes neither a partial nor an empty receive for the end', async () => {
    const { proxy, topic, transport } = await keeping(12);
    let receives = 0;
    proxy.on.ReceiveMessage = (input, pass) =>
      receives++ % 3 < 2 ? { status: 200, body: '{}' } : pass({ ...input, MaxNumberOfMessages: 5 });
    expect(await browsed(transport, topic)).toHaveLength(12);
    for (const input of proxy.inputsOf('ReceiveMessage')) expect(input.WaitTimeSeconds).toBe(1);
  });

  test('takes no count that is behind for the end', async () => {
    const { proxy, topic, transport } = await keeping(12);
    const Attributes = { ApproximateNumberOfMessages: '0' };
    proxy.on.GetQueueAttributes = () => ({ status: 200, body: JSON.stringify({ Attributes }) });
    expect(await browsed(transport, topic)).toHaveLength(12);
  });

  test('two browsers that each hold a part both see everything', async () => {
    const { topic, transport } = await keeping(20);
    const started = [gate(), gate()];
    const counts = [transport, await open('sqs', endpoint())].map(async (each, at) => {
      if (at === 1) await started[0].opened;
      const ids = [];
      for await (const { message } of each.browse(topic)) {
        ids.push(message.id);
        started[at].open();
        await started[1].opened;
      }
      return [ids.length, new Set(ids).size];
    });
    expect((await Promise.all(counts)).flat()).toEqual([20, 20, 20, 20]);
  });

  test('waits for what a browser held when it died', async () => {
    const { topic, transport } = await keeping(15, { lease: 1000 });
    const doomed = await open('sqs', endpoint());
    await doomed.browse(topic)[Symbol.asyncIterator]().next();
    await doomed.close();
    expect(await browsed(transport, topic)).toHaveLength(15);
  });

  test('holds its messages through a slow loop, and removes only the current one', async () => {
    const { topic, transport, bare } = await keeping(2);
    const removers = [];
    for await (const { remove } of transport.browse(topic)) {
      if (removers.push(remove) === 1) continue;
      await quiet(2300);
      const QueueUrl = await bare.urlOf(topic);
      expect((await bare.sqs.receiveMessage({ QueueUrl })).Messages).toBeUndefined();
      await expect(removers[0]()).rejects.toThrow(/before the loop goes on/);
      await remove();
      break;
    }
    expect(await bare.attributesOf(topic)).toMatchObject({
      ApproximateNumberOfMessages: '1',
      ApproximateNumberOfMessagesNotVisible: '0',
    });
  });

  test('ends although the queue keeps filling', async () => {
    const { topic, transport } = await keeping(25);
    skipAhead(-4900);
    const ids = [];
    for await (const { message } of transport.browse(topic)) {
      expect(ids.push(message.id)).toBeLessThan(2000);
      await transport.publish(topic, createMessage('more'));
    }
    expect(ids).toEqual(expect.arrayContaining(numbered(25).map(({ id }) => id)));
  });

  test('on FIFO, gives each message a group of its own, also those of a stranger', async () => {
    const { proxy, topic, transport, bare } = await keeping(3, { fifo: true });
    const [{ Entries }] = proxy.inputsOf('SendMessageBatch');
    expect(new Set(Entries.map((each) => each.MessageGroupId)).size).toBe(3);
    for (const body of ['a', 'b', 'c']) {
      await bare.send(`${topic}.fifo`, body, { MessageGroupId: 'k', MessageDeduplicationId: body });
    }
    const look = async () =>
      (await browsed(transport, topic))
        .map((each) => `${textOf(each)} ${each.metadata.partition_key} ${each.id}`)
        .sort();
    const first = await look();
    expect(first.map((line) => line.slice(0, 3)).join()).toBe('a k,b k,c k,x k,x k,x k');
    expect(await look()).toEqual(first);
    expect(await bare.depthOf(`${topic}.fifo`)).toBe(6);
  });

  test('salvages an unreadable message, and refuses a queue with a redrive policy', async () => {
    const { topic, transport, bare } = await keeping(0);
    const MessageAttributes = asAttributes({ _millrace_broker_encoding: 'unknown' });
    await bare.send(topic, 'odd', { MessageAttributes });
    expect((await browsed(transport, topic)).map(textOf)).toEqual(['odd']);

    await bare.sqs.createQueue({ QueueName: `${topic}-dead` });
    const policy = { deadLetterTargetArn: queueArn(`${topic}-dead`), maxReceiveCount: 1 };
    const Attributes = { RedrivePolicy: JSON.stringify(policy) };
    await bare.sqs.setQueueAttributes({ QueueUrl: await bare.urlOf(topic), Attributes });
    await expect(browsed(transport, topic)).rejects.toThrow(/redrive policy/);
  });

  test.each(['topic', 'queue', 'subscription'])('keeps after its %s was deleted', async (what) => {
    const { topic, transport, bare } = await keeping(1, {}, 'aws');
    const [queue, TopicArn] = [`${topic}_${topic}`, topicArn(topic)];
    const { Subscriptions } = await bare.sns.listSubscriptionsByTopic({ TopicArn });
    if (what === 'topic') await bare.sns.deleteTopic({ TopicArn });
    else if (what === 'queue') await bare.sqs.deleteQueue({ QueueUrl: await bare.urlOf(queue) });
    else await bare.sns.unsubscribe(Subscriptions[0]);
    await transport.publish(topic, createMessage('x'));
    expect(await bare.depthOf(queue)).toBe(what === 'queue' ? 1 : 2);
  });

  test('browsing, or publishing to a group, creates nothing', async () => {
    const [proxy, topic] = [await startProxy(endpoint()), unique()];
    const transport = await open('aws', proxy.endpoint);
    expect(await browsed(transport, topic)).toEqual([]);
    await expect(transport.publish(topic, numbered(1), { group: 'g' })).rejects.toThrow(/no group/);
    expect(proxy.calls.filter(({ action }) => action !== 'GetQueueUrl')).toEqual([]);
  });

  test('a unique message has one message group, since SQS deduplicates within that', async () => {
    const [proxy, topic] = [await startProxy(endpoint()), unique()];
    const transport = await open('sqs', proxy.endpoint, { fifo: true });
    const message = createMessage('x', { id: 'ż '.repeat(100) });
    for (const _ of [1, 2]) await transport.publish(topic, message, { unique: true });
    const [first, second] = proxy.inputsOf('SendMessageBatch');
    expect(second).toEqual(first);
    expect(first.Entries[0].MessageDeduplicationId).toMatch(/^[\da-f]{64}$/);
  });
});
