import { createMessage, ValidationError } from 'millrace';
import { expect, test } from 'vitest';
import { aws } from '../../../scripts/brokers/aws.js';
import { describeBroker } from '../../support/brokers.js';
import { collect, textOf, unique, until } from '../../support/helpers.js';
import {
  asAttributes,
  bareClients,
  endpointOf,
  holding,
  open,
  queueArn,
  startProxy,
  topicArn,
} from './support.js';

const ID = '_watermill_message_uuid';
const ENCODING = '_millrace_broker_encoding';
const keys = (count) => Object.fromEntries(Array.from({ length: count }, (_, n) => [`k${n}`, 'v']));
const plain = ({ id, metadata, payload }) => [id, { ...metadata }, Buffer.from(payload)];

describeBroker(aws, 'the layout on AWS', (broker) => {
  const endpoint = () => endpointOf(broker);

  test.each(['aws', 'sqs'])("%s:// writes Watermill's layout", async (scheme) => {
    const [transport, topic] = [await open(scheme, endpoint()), unique()];
    await transport.provision(topic, { group: 'g' });
    await transport.publish(topic, createMessage('żółw', { id: 'm-1', metadata: keys(8) }));
    const seen = await bareClients(endpoint()).receive(scheme === 'aws' ? `${topic}_g` : topic);
    expect(seen.Body).toBe('żółw');
    expect(seen.MessageAttributes).toEqual(asAttributes({ [ID]: 'm-1', ...keys(8) }));
  });

  test('sends any character that AWS allows as it is', async () => {
    const [transport, topic] = [await open('aws', endpoint()), unique()];
    await transport.provision(topic, { group: 'g' });
    await transport.publish(topic, createMessage('\uFEFF🧾\t\r\n'));
    expect((await bareClients(endpoint()).receive(`${topic}_g`)).Body).toBe('\uFEFF🧾\t\r\n');
  });

  test.each([
    ['empty', Buffer.alloc(0), '-', 'empty'],
    ['binary', Buffer.from([0xff, 0x00]), '/wA=', 'base64'],
    ['control', Buffer.from('\u0007'), 'Bw==', 'base64'],
    ['U+FFFF', Buffer.from('\uffff'), '77+/', 'base64'],
  ])('flags a payload that AWS cannot carry: %s', async (_, payload, body, encoding) => {
    const [transport, topic] = [await open('sqs', endpoint()), unique()];
    await transport.publish(topic, createMessage(payload, { id: 'm' }));
    const { Body, MessageAttributes } = await bareClients(endpoint()).receive(topic);
    expect([Body, MessageAttributes]).toEqual([
      body,
      asAttributes({ [ID]: 'm', [ENCODING]: encoding }),
    ]);
  });

  test('packs what is past the limit, or not allowed, and leaves one attribute free', async () => {
    const [transport, topic] = [await open('sqs', endpoint()), unique()];
    const bad = { 'AWS.x': 'v', 'amazon.x': 'v', '.a': 'v', 'a.': 'v', 'a..b': 'v', empty: '' };
    const metadata = { ...bad, ...keys(30), name: 'Placed' };
    await transport.publish(topic, createMessage(Buffer.from([0xff]), { metadata }));
    const { MessageAttributes } = await bareClients(endpoint()).receive(topic);
    expect(Object.keys(MessageAttributes).sort()).toEqual(
      [ID, ENCODING, '_millrace_escaped', 'name', ...Object.keys(keys(5))].sort(),
    );
  });

  test("keeps a stranger's ten attributes and missing id the same through retries", async () => {
    const [transport, topic] = [await open('sqs', endpoint()), unique()];
    const bare = bareClients(endpoint());
    const deliveries = await holding(transport, topic);
    const MessageAttributes = {
      ...asAttributes(Object.fromEntries(Object.keys(keys(8)).map((key) => [key, 'long']))),
      n: { DataType: 'Number', StringValue: '77' },
      b: { DataType: 'Binary', BinaryValue: Buffer.from('b') },
    };
    const { MessageId } = await bare.send(topic, 'x', { MessageAttributes });
    for (const count of [1, 2, 3]) {
      await until(() => deliveries.length === count);
      expect(plain(deliveries.at(-1).message)).toEqual([
        MessageId,
        { ...deliveries[0].message.metadata, k7: 'long', n: '77', b: 'b' },
        Buffer.from('x'),
      ]);
      if (count < 3) await deliveries.at(-1).retry(0);
    }
    await deliveries.subscription.close();
    expect(Object.keys((await bare.receive(topic)).MessageAttributes)).toHaveLength(10);
  });

  test('uses a subscription without raw delivery as it is, and opens its envelopes', async () => {
    const [transport, topic] = [await open('aws', endpoint()), unique()];
    const { sqs, sns } = bareClients(endpoint());
    const { TopicArn } = await sns.createTopic({ Name: topic });
    await sqs.createQueue({ QueueName: `${topic}_g` });
    await sns.subscribe({ TopicArn, Protocol: 'sqs', Endpoint: queueArn(`${topic}_g`) });
    const seen = [];
    const retryOnce = (each) => (each.attempt === 1 ? each.retry(0) : seen.push(each.message));
    await transport.subscribe(topic, retryOnce, { group: 'g' });

    const ours = createMessage(Buffer.from([0xff]), { metadata: { ...keys(12), empty: '' } });
    await transport.publish(topic, ours);
    await until(() => seen.length === 1);
    const MessageAttributes = { b: { DataType: 'Binary', BinaryValue: Buffer.from('bytes') } };
    const { MessageId } = await sns.publish({ TopicArn, Message: 'theirs', MessageAttributes });
    await until(() => seen.length === 2);
    expect(seen.map(plain)).toEqual([
      plain(ours),
      [MessageId, { b: 'bytes' }, Buffer.from('theirs')],
    ]);
  });

  test('leaves a payload alone that is itself an envelope', async () => {
    const [transport, topic] = [await open('sqs', endpoint()), unique()];
    const body = JSON.stringify({
      Type: 'Notification',
      TopicArn: 'a',
      MessageId: 'b',
      Message: 'c',
    });
    const messages = await collect(transport, topic);
    await transport.publish(topic, createMessage(body));
    await expect.poll(() => messages.map(textOf)).toEqual([body]);
  });

  test('delivers an unreadable message with its defect and all that it held', async () => {
    const [transport, topic] = [await open('sqs', endpoint()), unique()];
    const deliveries = await holding(transport, topic);
    const MessageAttributes = { b: { DataType: 'Binary', BinaryValue: Buffer.from([0xff]) } };
    const { MessageId } = await bareClients(endpoint()).send(topic, 'x', { MessageAttributes });
    await until(() => deliveries.length === 1);
    expect(deliveries[0].defect.message).toMatch(/"b" is not valid UTF-8/);
    expect(plain(deliveries[0].message)).toEqual([
      MessageId,
      { _millrace_raw_b: '/w==' },
      Buffer.from('x'),
    ]);
  });

  test('takes another marshaler', async () => {
    const marshaler = {
      marshal: (message, topic) => ({
        body: `${message.id}|${textOf(message)}`,
        attributes: { topic },
      }),
      unmarshal: ({ body, attributes }) =>
        createMessage(body.split('|')[1], { id: body.split('|')[0], metadata: attributes }),
    };
    const [transport, topic] = [await open('aws', endpoint(), { marshaler }), unique()];
    await transport.provision(topic, { group: 'bare' });
    const messages = await collect(transport, topic);
    await transport.publish(topic, createMessage('x', { id: 'm' }));
    await expect.poll(() => messages.map(plain)).toEqual([['m', { topic }, Buffer.from('x')]]);
    expect((await bareClients(endpoint()).receive(`${topic}_bare`)).Body).toBe('m|x');
  });

  test.each([
    [{ body: '', attributes: {} }, /body that is not empty/],
    [{ body: '\u0000', attributes: {} }, /characters that XML allows/],
    [{ body: '\ud800', attributes: {} }, /characters that XML allows/],
    [{ body: 'x', attributes: keys(11) }, /at most 10 attributes, not 11/],
    [{ body: 'x', attributes: { 'Aws.x': 'v' } }, /attribute names/],
    [{ body: 'x', attributes: { 'a b': 'v' } }, /attribute names/],
    [{ body: 'x', attributes: { ['n'.repeat(257)]: 'v' } }, /attribute names/],
    [{ body: 'x', attributes: { a: '' } }, /"a" a value that is not empty/],
    [{ body: 'x', attributes: { a: new Uint8Array() } }, /"a" a value that is not empty/],
    [undefined, /body, attributes/],
  ])('refuses what AWS would refuse or drop (%#)', async (content, problem) => {
    const marshaler = { marshal: () => content, unmarshal() {} };
    const transport = await open('aws', endpoint(), { marshaler });
    const error = await transport.publish(unique(), createMessage('x')).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(ValidationError);
    expect(error.message).toMatch(problem);
  });

  test('counts the size after encoding, to the byte, and splits batches by it', async () => {
    const proxy = await startProxy(endpoint());
    const [transport, topic] = [await open('aws', proxy.endpoint), unique()];
    const sized = (bytes) => createMessage('x'.repeat(bytes - ID.length - 7), { id: 'm' });
    expect(() => transport.check(topic, sized(262_145))).toThrow(/262145 bytes once encoded/);
    expect(() => transport.check(topic, createMessage(Buffer.alloc(200_000)))).toThrow(/262144/);
    await transport.publish(topic, [262_144, 131_072, 131_072, 100].map(sized));
    const counts = proxy
      .inputsOf('PublishBatch')
      .map((input) => Object.keys(input).filter((key) => key.endsWith('.Id')).length);
    expect(counts.sort()).toEqual([1, 1, 2]);

    const direct = await open('sqs', endpoint());
    expect(() => direct.check(topic, sized(2 ** 20 - 511))).toThrow(/less 512 for retries/);
    const deliveries = await holding(direct, topic);
    await direct.publish(topic, sized(2 ** 20 - 512));
    await (await until(() => deliveries[0])).retry(0, 9);
    expect((await until(() => deliveries[1])).attempt).toBe(9);
  });

  test('makes a topic for larger messages on request', async () => {
    const transport = await open('aws', endpoint(), { maxMessageBytes: 500_000 });
    const topic = unique();
    await transport.provision(topic);
    const { sns } = bareClients(endpoint());
    const { Attributes } = await sns.getTopicAttributes({ TopicArn: topicArn(topic) });
    expect(Attributes.MaximumMessageSize).toBe('500000');
    expect(transport.capabilities.maxMessageBytes).toBe(500_000);
  });

  test('gives FIFO a message group for each key, and reads a foreign group as a key', async () => {
    const [transport, topic] = [await open('sqs', endpoint(), { fifo: true }), unique()];
    const bare = bareClients(endpoint());
    const keyed = (partition_key) => createMessage('x', { metadata: { partition_key } });
    const groups = [];
    for (const message of [
      keyed('o-1'),
      keyed('ż ż'),
      keyed('k'.repeat(129)),
      createMessage('x'),
    ]) {
      await transport.publish(topic, message);
      const { Attributes, ReceiptHandle } = await bare.receive(`${topic}.fifo`);
      await bare.sqs.deleteMessage({ QueueUrl: await bare.urlOf(`${topic}.fifo`), ReceiptHandle });
      groups.push(Attributes.MessageGroupId);
    }
    expect(groups.join()).toMatch(/^o-1(,_millrace_[\da-f]{64}){2},_millrace_\w{26}$/);

    const messages = await collect(transport, topic);
    await bare.send(`${topic}.fifo`, 'x', { MessageGroupId: 'g-1', MessageDeduplicationId: 'd' });
    expect({ ...(await until(() => messages[0])).metadata }).toEqual({ partition_key: 'g-1' });
  });
});
