import { connect } from 'node:net';
import kafkajs from 'kafkajs';
import { createMessage } from 'millrace';
import { connectKafka } from 'millrace/kafka';
import { expect, onTestFinished } from 'vitest';
import { closing, textOf, unique, until } from '../../support/helpers.js';

export const open = (options) => closing(connectKafka({ logger: false, lease: 3000, ...options }));

export const failureOf = (work) =>
  work.then(
    () => undefined,
    (error) => error,
  );

export const messages = (...texts) => texts.map((text) => createMessage(String(text)));

export const keyed = (text, key) => createMessage(text, { metadata: { partition_key: key } });

export const textsOf = (deliveries) => deliveries.map(({ message }) => textOf(message));

export const range = (count) => Array.from({ length: count }, (_, n) => n);

/** A bare client, to see and change what is stored. */
export const clientOf = (url, options = {}) =>
  new kafkajs.Kafka({ brokers: [new URL(url).host], logLevel: 0, ...options });

async function connected(part) {
  onTestFinished(() => part.disconnect());
  await part.connect();
  return part;
}

export const adminOf = (url) => connected(clientOf(url).admin());

export const producerOf = (url, options = {}) =>
  connected(
    clientOf(url).producer({
      createPartitioner: kafkajs.Partitioners.DefaultPartitioner,
      ...options,
    }),
  );

/** Reads a topic from its start with kafkajs's own consumer, and gives the growing list of records. */
export async function readBare(url, topic, options = {}) {
  const consumer = clientOf(url).consumer({ groupId: unique(), maxWaitTimeInMs: 100, ...options });
  const records = [];
  await connected(consumer);
  await consumer.subscribe({ topic, fromBeginning: true });
  await consumer.run({
    eachMessage: async ({ partition, message }) => void records.push({ partition, ...message }),
  });
  return records;
}

/** What a group has committed for the first partition of a topic. */
export async function committed(admin, topic, groupId = `${topic}_g`) {
  const [{ partitions }] = await admin.fetchOffsets({ groupId, topics: [topic] });
  return Number(partitions.find(({ partition }) => partition === 0).offset);
}

export const delayTopicOf = async (admin, topic) =>
  (await admin.listTopics()).find((name) => name.startsWith(`millrace.delay.${topic}--`));

/** Each right is a kind of resource, its name or a prefix and `*`, and operations. */
export async function grant(url, user, rights) {
  const acl = rights.flatMap(([kind, name, ...operations]) =>
    operations.map((operation) => ({
      resourceType: kafkajs.AclResourceTypes[kind],
      resourceName: name.replace('*', ''),
      resourcePatternType:
        kafkajs.ResourcePatternTypes[name.endsWith('*') ? 'PREFIXED' : 'LITERAL'],
      operation: kafkajs.AclOperationTypes[operation],
      principal: `User:${user}`,
      host: '*',
      permissionType: kafkajs.AclPermissionTypes.ALLOW,
    })),
  );
  await (await adminOf(url)).createAcls({ acl });
}

/** One setting of a topic. */
export async function settingOf(admin, name, setting) {
  const type = kafkajs.ConfigResourceTypes.TOPIC;
  const { resources } = await admin.describeConfigs({
    resources: [{ type, name, configNames: [setting] }],
  });
  return resources[0].configEntries[0].configValue;
}

export const retryTopicOf = async (admin, topic) =>
  (await admin.listTopics()).find((name) => name.startsWith(`millrace.retry.${topic}_`));

/** Subscribes without settling, and gives the growing list of deliveries. */
export async function hold(transport, topic, options = { group: 'g' }) {
  const deliveries = [];
  const subscription = await transport.subscribe(topic, (each) => deliveries.push(each), options);
  return { deliveries, subscription };
}

/** Publishes singly and in a batch, then retries one message and acks them all. */
export async function expectRoundTrip(transport, topic = unique()) {
  const { deliveries, subscription } = await hold(transport, topic);
  await transport.publish(topic, keyed('a', 'k'));
  await transport.publish(topic, [keyed('b', 'k'), keyed('c', 'k')]);
  await until(() => deliveries.length === 3);
  await deliveries[0].retry(1);
  await until(() => deliveries.length === 4);
  const seen = deliveries.map(({ message, attempt }) => textOf(message) + attempt);
  expect(seen).toEqual(['a1', 'b1', 'c1', 'a2']);
  await Promise.all(deliveries.map((delivery) => delivery.ack()));
  await subscription.close();
}

/** A client whose network can fall silent: what it writes then goes nowhere. */
export function unreliableClient(url) {
  const network = { isSilent: false, sockets: [] };
  const socketFactory = ({ host, port, onConnect }) => {
    const socket = connect({ host, port }, onConnect);
    const write = socket.write.bind(socket);
    socket.write = (...args) => network.isSilent || write(...args);
    network.sockets.push(socket);
    return socket;
  };
  return { network, client: clientOf(url, { socketFactory }) };
}
