import { createMessage, TransportError } from 'millrace';
import { expect, test, vi } from 'vitest';
import { aws } from '../../../scripts/brokers/aws.js';
import { describeBroker } from '../../support/brokers.js';
import {
  collect,
  gate,
  quiet,
  recordingLogger,
  textOf,
  unique,
  until,
} from '../../support/helpers.js';
import {
  bareClients,
  endpointOf,
  failingEntries,
  holding,
  open,
  skipAhead,
  sqsError,
  startProxy,
} from './support.js';

const DAY = 86_400_000;
const REFUSED = { Code: 'InvalidParameterValue', SenderFault: true };
const THROTTLED = { Code: 'RequestThrottled', SenderFault: true };
const INTERNAL = { Code: 'InternalError', SenderFault: false };
const named = (ids, metadata?) => ids.map((id) => createMessage(id, { id, metadata }));

describeBroker(aws, 'faults and waits on AWS', (broker) => {
  async function behindProxy(options = {}, scheme = 'sqs') {
    const proxy = await startProxy(endpointOf(broker));
    const logger = recordingLogger();
    const transport = await open(scheme, proxy.endpoint, { logger, ...options });
    const entriesOf = (action) => proxy.inputsOf(action).flatMap(({ Entries }) => Entries);
    const bare = bareClients(endpointOf(broker));
    return { proxy, transport, logger, bare, entriesOf, topic: unique() };
  }

  test('sends and deletes in batches of ten, several at once', async () => {
    const { proxy, transport, topic, bare } = await behindProxy();
    const arrived = gate();
    proxy.on.SendMessageBatch = async (_, pass) => {
      if (proxy.inputsOf('SendMessageBatch').length === 3) arrived.open();
      return arrived.opened.then(() => pass());
    };
    const messages = Array.from({ length: 25 }, () => createMessage('x'));
    await Promise.all(messages.map((message) => transport.publish(topic, message)));
    const deliveries = await holding(transport, topic);
    await until(() => deliveries.length === 25);
    await Promise.all(deliveries.map((each) => each.ack()));
    for (const action of ['SendMessageBatch', 'DeleteMessageBatch']) {
      expect(
        proxy
          .inputsOf(action)
          .map(({ Entries }) => Entries.length)
          .sort(),
      ).toEqual([10, 10, 5]);
    }
    expect(await bare.depthOf(topic)).toBe(0);
  });

  test('drains a backlog with several receives at once, of which one at most waits', async () => {
    const { proxy, transport, topic } = await behindProxy();
    const messages = Array.from({ length: 60 }, () => createMessage('x'));
    await transport.publish(topic, messages);
    const overlapped = gate();
    proxy.on.ReceiveMessage = async (_, pass) => {
      const count = proxy.inputsOf('ReceiveMessage').length;
      if (count === 3) overlapped.open();
      if (count === 2) await overlapped.opened;
      return pass();
    };
    const deliveries = await holding(transport, topic);
    await until(() => deliveries.length === 60);
    const waits = proxy.inputsOf('ReceiveMessage').slice(1, 3);
    expect(waits.filter((each) => each.WaitTimeSeconds > 0).length).toBeLessThan(2);
  });

  test('fails only the refused entries of a batch, and repeats only the passing ones', async () => {
    const { proxy, transport, topic, entriesOf } = await behindProxy();
    const passing = new Map([
      ['slow', THROTTLED],
      ['shaky', INTERNAL],
    ]);
    proxy.on.SendMessageBatch = failingEntries(({ MessageBody }) => {
      const failure = passing.get(MessageBody);
      passing.delete(MessageBody);
      return MessageBody === 'bad' ? REFUSED : failure;
    });
    const [mixed, other] = await Promise.allSettled([
      transport.publish(topic, named(['good', 'bad', 'slow'])),
      transport.publish(topic, named(['shaky'])),
    ]);
    expect(other.status).toBe('fulfilled');
    expect(mixed.reason).toBeInstanceOf(TransportError);
    expect(mixed.reason.code).toBe('BROKER_REFUSED');
    expect(mixed.reason.message).toMatch(/1 of 3 messages failed \("bad"\).*InvalidParameterValue/);
    const sent = entriesOf('SendMessageBatch').map(({ MessageBody }) => MessageBody);
    expect(sent).toEqual(['good', 'bad', 'slow', 'shaky', 'slow', 'shaky']);
  });

  test('checks each entry of an SNS batch, and takes no silence for success', async () => {
    const { proxy, transport, topic } = await behindProxy({ timeout: 1500 }, 'aws');
    await transport.provision(topic);
    const answer = (failed) => () => ({
      status: 200,
      body: `<PublishBatchResponse><PublishBatchResult><Successful/><Failed>${failed}</Failed></PublishBatchResult></PublishBatchResponse>`,
    });
    const publish = () => transport.publish(topic, createMessage('x'));
    proxy.on.PublishBatch = answer(
      '<member><Id>0</Id><Code>KMSAccessDenied</Code><SenderFault>true</SenderFault></member>',
    );
    await expect(publish()).rejects.toThrow(/KMSAccessDenied/);
    proxy.on.PublishBatch = answer('');
    await expect(publish()).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
  });

  test('on FIFO, never stores a failed entry behind a later one of its key', async () => {
    const { proxy, transport, topic } = await behindProxy({ fifo: true });
    const failing = new Set(['first', 'last']);
    proxy.on.SendMessageBatch = failingEntries((e) => failing.delete(e.MessageBody) && THROTTLED);
    const publishes = named(['first', 'second', 'last'], { partition_key: 'k' }).map((message) =>
      transport.publish(topic, message),
    );
    const results = await Promise.allSettled(publishes);
    expect(results.map(({ status }) => status)).toEqual(['rejected', 'fulfilled', 'fulfilled']);
    const messages = await collect(transport, topic);
    await expect.poll(() => messages.map(textOf)).toEqual(['second', 'last']);
  });

  test('on FIFO, a send whose answer is lost is stored once', async () => {
    const { proxy, transport, topic, bare } = await behindProxy({ fifo: true });
    proxy.on.SendMessageBatch = async (_, pass) => {
      delete proxy.on.SendMessageBatch;
      await pass();
      throw new Error('Cut the connection');
    };
    await transport.publish(topic, createMessage('x'));
    expect(proxy.inputsOf('SendMessageBatch')).toHaveLength(2);
    expect(await bare.depthOf(`${topic}.fifo`)).toBe(1);
  });

  test('on FIFO, a key keeps its order through a release and a stop', async () => {
    const { transport, topic } = await behindProxy({ fifo: true });
    await transport.publish(topic, named(['a', 'b', 'c'], { partition_key: 'k' }));
    const deliveries = await holding(transport, topic, { group: 'g', prefetch: 1 });
    await (await until(() => deliveries[0])).release();
    await until(() => deliveries[1]);
    deliveries.subscription.stopIntake();
    await deliveries[1].retry(0, 3);
    await deliveries.subscription.close();
    const messages = await collect(transport, topic, { group: 'g' });
    await expect.poll(() => messages.map(textOf)).toEqual(['a', 'b', 'c']);
  });

  test('repeats a delete that failed inside its batch, and warns of one that is refused', async () => {
    const { proxy, transport, topic, bare, logger } = await behindProxy({ lease: 20_000 });
    const failures = [INTERNAL, undefined, REFUSED];
    proxy.on.DeleteMessageBatch = failingEntries(() => failures.shift());
    await transport.publish(topic, named(['a', 'b']));
    const deliveries = await holding(transport, topic);
    await until(() => deliveries.length === 2);
    await deliveries[0].ack();
    expect(logger.lines).toEqual([]);
    await deliveries[1].ack();
    expect(logger.lines).toMatchObject([{ msg: expect.stringMatching(/missed a settlement/) }]);
    expect(await bare.depthOf(topic)).toBe(1);
  });

  test('loses the lease of just the message that SQS will not extend', async () => {
    const { proxy, transport, topic, entriesOf } = await behindProxy({ lease: 3000 });
    await transport.publish(topic, named(['a', 'b']));
    const failures = [REFUSED];
    proxy.on.ChangeMessageVisibilityBatch = failingEntries(() => failures.shift());
    const deliveries = await holding(transport, topic);
    await until(() => deliveries[0]?.signal.aborted);
    expect(deliveries[0].signal.reason.code).toBe('LEASE_LOST');
    expect(deliveries[1].active).toBe(true);
    expect(entriesOf('ChangeMessageVisibilityBatch')[0].VisibilityTimeout).toBe(3);
  });

  test('on FIFO, a lost lease takes the later messages of its key with it', async () => {
    const { proxy, transport, topic } = await behindProxy({ fifo: true, lease: 3000 });
    await transport.publish(topic, named(['a', 'b', 'c']));
    // SQS may give several messages of a group at once, which the emulator never does.
    proxy.on.ReceiveMessage = async (_, pass) => {
      const { Messages = [] } = JSON.parse((await pass()).body);
      for (const each of Messages) if (each.Body !== 'c') each.Attributes.MessageGroupId = 'k';
      return { status: 200, body: JSON.stringify({ Messages }) };
    };
    const failures = [REFUSED];
    proxy.on.ChangeMessageVisibilityBatch = failingEntries(() => failures.shift());
    const deliveries = await holding(transport, topic);
    await until(() => deliveries[0]?.signal.aborted);
    expect(deliveries.slice(0, 3).map(({ active }) => active)).toEqual([false, false, true]);
  });

  test('keeps the original, and its wait, when its copy is refused', async () => {
    const { proxy, transport, topic } = await behindProxy({ lease: 1000 });
    await transport.publish(topic, createMessage('x'));
    proxy.on.SendMessageBatch = () => sqsError(403, 'AccessDenied');
    const deliveries = await holding(transport, topic);
    await until(() => deliveries[0]);
    const retriedAt = performance.now();
    await deliveries[0].retry(2000);
    await until(() => deliveries[1]);
    expect(performance.now() - retriedAt).toBeGreaterThanOrEqual(2000);
    expect(deliveries[1].attempt).toBe(2);
    expect(proxy.inputsOf('DeleteMessageBatch')).toEqual([]);
  });

  test('waits 30 days in hops that SQS allows', async () => {
    const { proxy, transport, topic, bare } = await behindProxy();
    await transport.publish(topic, createMessage('x', { id: 'm' }));
    const deliveries = await holding(transport, topic);
    const delays = [];
    proxy.on.SendMessageBatch = (input, pass) => {
      delays.push(input.Entries[0].DelaySeconds);
      if (delays.length === 2) skipAhead(30 * DAY - 600_000);
      if (delays.length === 3) {
        vi.restoreAllMocks();
        skipAhead(30 * DAY + 1000);
      }
      return pass({ ...input, Entries: [{ ...input.Entries[0], DelaySeconds: 0 }] });
    };
    await (await until(() => deliveries[0])).retry(30 * DAY, 4);
    await until(() => deliveries[1]);
    expect(delays.slice(0, 2)).toEqual([900, 900]);
    expect(delays).toHaveLength(3);
    expect(delays[2]).toBeLessThanOrEqual(601);
    expect(deliveries[1]).toMatchObject({ attempt: 4, abandoned: false, message: { id: 'm' } });
    await expect.poll(() => bare.depthOf(topic)).toBe(1);
  });

  test('on FIFO, waits by hiding for under 12 hours at a time, and holds up no key', async () => {
    const { proxy, transport, topic, entriesOf } = await behindProxy({ fifo: true, lease: 60_000 });
    await transport.publish(topic, named(['a', 'b'], { partition_key: 'k' }));
    const hidings = [];
    proxy.on.ChangeMessageVisibilityBatch = (input, pass) => {
      hidings.push(input.Entries[0].VisibilityTimeout);
      const VisibilityTimeout = hidings.length === 1 ? 0 : 3600;
      return pass({ ...input, Entries: [{ ...input.Entries[0], VisibilityTimeout }] });
    };
    const deliveries = await holding(transport, topic);
    await (await until(() => deliveries[0])).retry(30 * DAY);
    await until(() => hidings.length === 2 && deliveries[1]);
    await quiet();
    expect(hidings).toEqual([39_600, 39_600]);
    expect(deliveries.map(({ message }) => message.id)).toEqual(['a', 'b']);
    // Each hop is a new message, so that the queue's retention never ends the wait.
    const sent = entriesOf('SendMessageBatch').filter(({ MessageBody }) => MessageBody === 'a');
    expect(new Set(sent.map((each) => each.MessageDeduplicationId)).size).toBe(3);
    expect(sent.filter((each) => 'DelaySeconds' in each)).toEqual([]);
  });

  test('a message that a given-up long poll takes after a stop loses no attempt', async () => {
    const { proxy, transport, topic, bare } = await behindProxy();
    const { subscription } = await holding(transport, topic);
    await until(() => proxy.inputsOf('ReceiveMessage').some((each) => each.WaitTimeSeconds));
    await subscription.close();
    await transport.publish(topic, createMessage('x'));
    await expect
      .poll(() => bare.attributesOf(topic))
      .toMatchObject({ ApproximateNumberOfMessagesNotVisible: '1' });
    const deliveries = await holding(transport, topic);
    expect(await until(() => deliveries[0])).toMatchObject({ attempt: 1, abandoned: false });
  });

  test('with a short waitTime, a stop leaves no poll open', async () => {
    const { proxy, transport, topic, bare } = await behindProxy({ waitTime: 1000 });
    const { subscription } = await holding(transport, topic);
    await until(() => proxy.inputsOf('ReceiveMessage').some((each) => each.WaitTimeSeconds));
    await subscription.close();
    await transport.publish(topic, createMessage('x'));
    expect((await bare.receive(topic)).Attributes.ApproximateReceiveCount).toBe('1');
  });

  test('tells of an outage once, fails publishes meanwhile, and heals', async () => {
    const { proxy, transport, topic, logger } = await behindProxy({
      waitTime: 1000,
      timeout: 1500,
    });
    const deliveries = await holding(transport, topic);
    proxy.on.any = () => sqsError(503, 'ServiceUnavailable');
    await expect(transport.publish(topic, createMessage('x'))).rejects.toMatchObject({
      code: 'BROKER_UNREACHABLE',
    });
    await until(() => deliveries.subscription.health().state === 'reconnecting');
    delete proxy.on.any;
    await transport.publish(topic, createMessage('x'));
    await until(() => deliveries.length === 1 && deliveries.subscription.health().state === 'live');
    // The topic's mover tells of it too, with the name of its queue.
    expect(logger.lines.filter(({ level, queue }) => level === 'warn' && !queue)).toHaveLength(1);
  });
});
