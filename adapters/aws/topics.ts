import { CAPABILITIES } from './capabilities.js';
import type { Connection } from './connection.js';
import { isRefusal, unlessMissing } from './failures.js';
import { isFifoName } from './names.js';
import type { Settings } from './options.js';
import { queueArn } from './queues.js';

/** Looks after SNS topics and their subscriptions. */
export class Topics {
  readonly #aws: Connection;
  readonly #settings: Settings;
  /** What the ARNs of all the account's topics start with. */
  #arnStart: string | undefined;

  constructor(aws: Connection, settings: Settings) {
    this.#aws = aws;
    this.#settings = settings;
  }

  /** The topic's ARN, if it exists. */
  async find(name: string): Promise<string | undefined> {
    this.#arnStart ??= await this.#learnArnStart();
    if (!this.#arnStart) return undefined;
    const TopicArn = this.#arnStart + name;
    return this.#aws
      .sns((sdk) => new sdk.GetTopicAttributesCommand({ TopicArn }))
      .then(() => TopicArn, unlessMissing);
  }

  /** Gives the ARN. A topic that exists is used as it is. */
  async create(Name: string): Promise<string> {
    const { maxMessageBytes } = this.#settings;
    const isLarge = maxMessageBytes > CAPABILITIES.maxMessageBytes;
    const wanted = {
      ...(isFifoName(Name) && { FifoTopic: 'true' }),
      ...(isLarge && { MaximumMessageSize: String(maxMessageBytes) }),
    };
    const Attributes = Object.keys(wanted).length > 0 ? wanted : undefined;
    try {
      const answer = await this.#aws.sns((sdk) => new sdk.CreateTopicCommand({ Name, Attributes }));
      const arn = answer.TopicArn as string;
      this.#arnStart = startOf(arn);
      return arn;
    } catch (error) {
      // It may exist with other attributes, or belong to a team that alone may create it.
      const arn = isRefusal(error) && (await this.find(Name).catch(() => undefined));
      if (!arn) throw error;
      return arn;
    }
  }

  /** The ARN of the queue's subscription, if it has one. */
  async subscriptionOf(TopicArn: string, queue: string): Promise<string | undefined> {
    const endpoint = queueArn(TopicArn, queue);
    let NextToken: string | undefined;
    do {
      const page = await this.#subscriptions(TopicArn, NextToken);
      const found = page?.Subscriptions?.find(
        // One that is deleted or unconfirmed is listed with a word in place of its ARN.
        (each) => each.Endpoint === endpoint && each.SubscriptionArn?.startsWith('arn:'),
      );
      if (found) return found.SubscriptionArn;
      NextToken = page?.NextToken;
    } while (NextToken);
  }

  async subscribe(TopicArn: string, queue: string, undelivered: string | undefined): Promise<void> {
    const deadLetterTargetArn = undelivered && queueArn(TopicArn, undelivered);
    const Attributes = {
      RawMessageDelivery: 'true',
      ...(deadLetterTargetArn && { RedrivePolicy: JSON.stringify({ deadLetterTargetArn }) }),
    };
    const input = { TopicArn, Protocol: 'sqs', Endpoint: queueArn(TopicArn, queue), Attributes };
    await this.#aws.sns((sdk) => new sdk.SubscribeCommand(input));
  }

  /** Whether what the subscription cannot deliver goes to this queue. */
  async fallsBackOn(SubscriptionArn: string, queue: string): Promise<boolean> {
    const { Attributes } = await this.#aws.sns(
      (sdk) => new sdk.GetSubscriptionAttributesCommand({ SubscriptionArn }),
    );
    return Attributes?.RedrivePolicy?.includes(`:${queue}"`) ?? false;
  }

  async unsubscribe(TopicArn: string, queue: string): Promise<void> {
    const SubscriptionArn = await this.subscriptionOf(TopicArn, queue);
    if (!SubscriptionArn) return;
    await this.#aws
      .sns((sdk) => new sdk.UnsubscribeCommand({ SubscriptionArn }))
      .catch(unlessMissing);
  }

  async deleteIfUnused(TopicArn: string): Promise<void> {
    if ((await this.#subscriptions(TopicArn))?.Subscriptions?.length) return;
    await this.#aws.sns((sdk) => new sdk.DeleteTopicCommand({ TopicArn })).catch(unlessMissing);
  }

  #subscriptions(TopicArn: string, NextToken?: string): Promise<SubscriptionPage | undefined> {
    return this.#aws
      .sns((sdk) => new sdk.ListSubscriptionsByTopicCommand({ TopicArn, NextToken }))
      .catch(unlessMissing);
  }

  /** SNS cannot look a topic up by name, but any topic's ARN shows how to write the others. */
  async #learnArnStart(): Promise<string | undefined> {
    const { accountId } = this.#settings;
    const config = this.#aws.clients.sns?.client.config;
    if (accountId && config) {
      const region = await config.region();
      return `arn:${partitionOf(region)}:sns:${region}:${accountId}:`;
    }
    const { Topics } = await this.#aws.sns((sdk) => new sdk.ListTopicsCommand({}));
    const arn = Topics?.[0]?.TopicArn;
    return arn && startOf(arn);
  }
}

interface SubscriptionPage {
  readonly Subscriptions?: readonly { Endpoint?: string; SubscriptionArn?: string }[];
  readonly NextToken?: string;
}

function startOf(arn: string): string {
  return arn.slice(0, arn.lastIndexOf(':') + 1);
}

function partitionOf(region: string): string {
  if (region.startsWith('cn-')) return 'aws-cn';
  if (region.startsWith('eusc-')) return 'aws-eusc';
  return region.startsWith('us-gov-') ? 'aws-us-gov' : 'aws';
}
