import { ConfigError, command, createMessage } from 'millrace';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { aws } from '../../../scripts/brokers/aws.js';
import { describeBroker } from '../../support/brokers.js';
import { collect, gate, quiet, testService, textOf, unique, until } from '../../support/helpers.js';
import {
  bareClients,
  endpointOf,
  holding,
  open,
  queueArn,
  startProxy,
  topicArn,
  urlOf,
} from './support.js';

const QUICK = { lease: 1000, waitTime: 1000 };

describeBroker(aws, 'the objects on AWS', (broker) => {
  const endpoint = () => endpointOf(broker);
  const subscriptionsOf = async ({ sns }, topic) =>
    (await sns.listSubscriptionsByTopic({ TopicArn: topicArn(topic) })).Subscriptions ?? [];

  test.each(['', '.fifo'])('a group is a queue%s, subscribed raw, with a spare', async (ending) => {
    const prefix = `${unique()}-`;
    const transport = await open('aws', endpoint(), { prefix, fifo: ending !== '' });
    const bare = bareClients(endpoint());
    await transport.provision('orders.placed', { group: 'billing.charge' });

    const topic = `${prefix}orders__placed${ending}`;
    const ofGroup = async () => (await bare.queues(prefix)).filter((name) => /billing/.test(name));
    const queues = (await ofGroup()).sort();
    expect(queues).toEqual([
      `${prefix}orders__placed_billing__charge${ending}`,
      `${prefix}undelivered_orders__placed_billing__charge--bc944fe775de${ending}`,
    ]);
    for (const queue of queues) {
      const { Policy, MessageRetentionPeriod, FifoThroughputLimit } =
        await bare.attributesOf(queue);
      expect(FifoThroughputLimit).toBe(ending ? 'perMessageGroupId' : undefined);
      expect(MessageRetentionPeriod).toBe('1209600');
      expect(JSON.parse(Policy).Statement).toEqual([
        {
          Effect: 'Allow',
          Principal: { Service: 'sns.amazonaws.com' },
          Action: 'sqs:SendMessage',
          Resource: queueArn(queue),
          Condition: { ArnEquals: { 'aws:SourceArn': topicArn(topic) } },
        },
      ]);
    }
    const [{ SubscriptionArn }] = await subscriptionsOf(bare, topic);
    expect(
      (await bare.sns.getSubscriptionAttributes({ SubscriptionArn })).Attributes,
    ).toMatchObject({
      Endpoint: queueArn(queues[0]),
      RawMessageDelivery: 'true',
      RedrivePolicy: JSON.stringify({ deadLetterTargetArn: queueArn(queues[1]) }),
    });

    await bare.sqs.deleteQueue({ QueueUrl: await bare.urlOf(queues[1]) });
    await transport.provision('orders.placed', { group: 'billing.charge' });
    expect((await ofGroup()).sort()).toEqual(queues);

    await transport.removeGroup('orders.placed', 'billing.charge');
    expect([await ofGroup(), await subscriptionsOf(bare, topic)]).toEqual([[], []]);
  });

  test('gives any topic and group names that AWS allows', async () => {
    const proxy = await startProxy(endpoint());
    const prefix = unique().padEnd(24, '-');
    const transport = await open('aws', proxy.endpoint, { prefix, fifo: true });
    for (const name of ['ż /:.', 'n'.repeat(255), 'millrace-transient-x']) {
      for (const transient of [false, true])
        await transport.provision(name, { group: name, transient });
      await collect(transport, name, {});
    }
    const queues = new Set(proxy.inputsOf('CreateQueue').map(({ QueueName }) => QueueName));
    const topics = new Set(proxy.inputsOf('CreateTopic').map(({ Name }) => Name));
    expect([queues.size, topics.size]).toEqual([15, 6]);
    for (const name of queues) expect(name).toMatch(/^(?=.{1,80}$)[\w-]+(\.fifo)?$/);
    for (const name of topics) expect(name).toMatch(/^(?=.{1,256}$)[\w-]+(\.fifo)?$/);
  });

  test('adds to the policy of a queue that exists', async () => {
    const [bare, topic] = [bareClients(endpoint()), unique()];
    const theirs = { Sid: 'theirs', Effect: 'Deny' };
    const Attributes = { Policy: JSON.stringify({ Statement: theirs }), DelaySeconds: '3' };
    await bare.sqs.createQueue({ QueueName: `${topic}_g`, Attributes });
    await (await open('aws', endpoint())).provision(topic, { group: 'g' });
    const { Policy, DelaySeconds } = await bare.attributesOf(`${topic}_g`);
    expect(JSON.parse(Policy).Statement).toMatchObject([theirs, { Effect: 'Allow' }]);
    expect(DelaySeconds).toBe('3');
  });

  test('with provision: false, names each missing object, and only reads', async () => {
    const proxy = await startProxy(endpoint());
    const options = { provision: false, accountId: '000000000000', waitTime: 1000 };
    const transport = await open('aws', proxy.endpoint, options);
    const [{ sqs, sns }, topic] = [bareClients(endpoint()), unique()];
    const subscribe = () => collect(transport, topic, { group: 'g' });
    await expect(subscribe()).rejects.toThrow(`the topic "${topic}" does not`);
    const { TopicArn } = await sns.createTopic({ Name: topic });
    await expect(subscribe()).rejects.toThrow(`the queue "${topic}_g" does not`);
    await sqs.createQueue({ QueueName: `${topic}_g` });
    await expect(subscribe()).rejects.toThrow(`subscription of queue "${topic}_g" to topic`);
    await sns.subscribe({ TopicArn, Protocol: 'sqs', Endpoint: queueArn(`${topic}_g`) });
    const messages = await subscribe();
    await transport.publish(topic, createMessage('x'));
    await until(() => messages.length === 1);
    await transport.close();
    const actions = proxy.calls.map(({ action }) => action);
    expect(actions.filter((name) => /^(Create|Set|Subscribe|Tag|ListTopics)/.test(name))).toEqual(
      [],
    );
  });

  test('sqs:// refuses a second group, from any process, until the first is removed', async () => {
    const [first, second] = [await open('sqs', endpoint()), await open('sqs', endpoint())];
    const topic = unique();
    await first.publish(topic, createMessage('x'));
    const strict = await open('sqs', endpoint(), { provision: false });
    await expect(collect(strict, topic, { group: 'a' })).rejects.toThrow('tag millrace:group=a on');
    await expect(first.provision(topic, { group: 'a', from: 'latest' })).rejects.toThrow(/latest/);
    const claims = await Promise.allSettled(
      ['a', 'b'].map((group) => first.provision(topic, { group })),
    );
    expect(claims.map(({ status }) => status)).toEqual(['fulfilled', 'rejected']);
    await expect(collect(second, topic, { group: 'b' })).rejects.toThrow(
      /one group per topic.*"a"/,
    );
    await expect(second.resetGroup(topic, 'a', 'oldest')).rejects.toThrow(ConfigError);

    const bare = bareClients(endpoint());
    await second.removeGroup(topic, 'b');
    expect(await bare.depthOf(topic)).toBe(1);
    await second.removeGroup(topic, 'a');
    expect(await bare.depthOf(topic)).toBe(0);
    await second.provision(topic, { group: 'b' });
  });

  test.each([
    ['aws', 'queue'],
    ['aws', 'topic'],
    ['aws', 'subscription'],
    ['sqs', 'queue'],
  ])('%s:// rebuilds a %s that is deleted under a subscriber', async (scheme, object) => {
    const [transport, topic] = [await open(scheme, endpoint(), QUICK), unique()];
    const bare = bareClients(endpoint());
    const queue = scheme === 'aws' ? `${topic}_g` : topic;
    const deliveries = await holding(transport, topic);
    if (object === 'queue') await bare.sqs.deleteQueue({ QueueUrl: await bare.urlOf(queue) });
    else if (object === 'topic') await bare.sns.deleteTopic({ TopicArn: topicArn(topic) });
    else await bare.sns.unsubscribe((await subscriptionsOf(bare, topic))[0]);

    await until(async () => (await bare.queues(queue)).length === 1);
    if (scheme === 'aws')
      await until(async () => (await subscriptionsOf(bare, topic)).length === 1);
    await transport.publish(topic, createMessage('x'));
    await until(() => deliveries.length === 1 && deliveries.subscription.health().state === 'live');
  });

  test('keeps a command whose topic was deleted under its sender', async () => {
    const Work = command(unique('work'), z.number());
    const sender = testService({ transport: broker.url });
    await sender.send(Work, 1);
    await bareClients(endpoint()).sns.deleteTopic({ TopicArn: topicArn(Work.topic) });
    await sender.send(Work, 2);
    const messages = await collect(await open('aws', endpoint()), Work.topic, { group: Work.name });
    await expect.poll(() => messages.map(textOf).sort()).toEqual(['1', '2']);
  });

  test.each(['aws', 'sqs'])('%s:// leaves nothing of a reply inbox', async (scheme) => {
    const prefix = `${unique()}-`;
    const Double = command('double', z.number(), { reply: z.number() });
    const url = `${urlOf(scheme, endpoint())}&prefix=${prefix}`;
    const [worker, caller] = [testService({ transport: url }), testService({ transport: url })];
    worker.handle(Double, (n) => n * 2);
    await worker.start();
    expect(await caller.request(Double, 2)).toBe(4);
    const temporary = () => bareClients(endpoint()).queues(`${prefix}millrace-transient-`);
    expect(await temporary()).toEqual([expect.stringMatching(/-millrace__reply__\w{26}$/)]);
    await caller.stop();
    expect(await temporary()).toEqual([]);
  });

  test('drops a reply to an inbox that has gone, and does not make it again', async () => {
    const prefix = `${unique()}-`;
    const connect = () => open('aws', endpoint(), { prefix });
    const [caller, worker] = [await connect(), await connect()];
    const reply = () => worker.publish('millrace.reply.x', createMessage('x'), { transient: true });
    const replies = await collect(caller, 'millrace.reply.x', { transient: true });
    await reply();
    await until(() => replies.length === 1);
    await caller.close();
    await reply();
    expect(await bareClients(endpoint()).queues(prefix)).toEqual([]);
  });

  test('leaves nothing of a broadcast or a private subscriber', async () => {
    const prefix = `${unique()}-`;
    const [transport, bare] = [await open('aws', endpoint(), { prefix }), bareClients(endpoint())];
    await collect(transport, 'news', {});
    await collect(transport, 'news', { transient: true });
    const temporary = () => bare.queues(`${prefix}millrace-transient-`);
    expect(await temporary()).toHaveLength(2);
    await transport.close();
    expect([await temporary(), await subscriptionsOf(bare, `${prefix}news`)]).toEqual([[], []]);
    const { Topics } = await bare.sns.listTopics({});
    expect(Topics.filter(({ TopicArn }) => TopicArn.includes(prefix))).toHaveLength(1);
  });

  test('leaves nothing of a subscriber that is closed while its queue is being made', async () => {
    const [proxy, prefix] = [await startProxy(endpoint()), `${unique()}-`];
    const transport = await open('sqs', proxy.endpoint, { prefix });
    const closed = gate();
    proxy.on.CreateQueue = async (_, pass) => {
      transport.close().then(closed.open);
      await quiet();
      return pass();
    };
    await expect(collect(transport, 'news', { transient: true })).rejects.toThrow(/closed/);
    await closed.opened;
    await quiet(300);
    expect(await bareClients(endpoint()).queues(prefix)).toEqual([]);
  });

  test('keeps its temporary queue alive, and sweeps those of the dead', async () => {
    const prefix = `${unique()}-`;
    const transport = await open('aws', endpoint(), { prefix, ...QUICK });
    const bare = bareClients(endpoint());
    await transport.provision('lookup', { group: 'g', transient: true });
    const [dead, alive] = ['dead', 'alive'].map((name) => `${prefix}millrace-transient-${name}`);
    const { TopicArn } = await bare.sns.createTopic({ Name: `${prefix}news` });
    const tags = (expires) => ({
      'millrace:expires': `${expires}`,
      'millrace:topic': `${prefix}news`,
    });
    await bare.sqs.createQueue({ QueueName: alive, tags: tags(Date.now() + 600_000) });
    await bare.sqs.createQueue({ QueueName: dead, tags: tags(Date.now() - 1) });
    await bare.sns.subscribe({ TopicArn, Protocol: 'sqs', Endpoint: queueArn(dead) });

    await collect(transport, 'news', {});
    await until(async () => !(await bare.queues(prefix)).includes(dead));
    const [own, ...others] = await subscriptionsOf(bare, `${prefix}news`);
    expect(others).toEqual([]);
    const QueueUrl = await bare.urlOf(own.Endpoint.split(':').at(-1));
    const expiry = async () =>
      Number((await bare.sqs.listQueueTags({ QueueUrl })).Tags['millrace:expires']);
    const first = await expiry();
    await expect.poll(expiry, { interval: 200 }).toBeGreaterThan(first);
    expect(await bare.queues(`${prefix}millrace-transient-`)).toHaveLength(3);
  });
});
