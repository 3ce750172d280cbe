import type { Socket } from 'node:net';
import Connection from 'kafkajs/src/network/connection.js';
import defaultSocketFactory from 'kafkajs/src/network/socketFactory.js';
import protocol from 'kafkajs/src/protocol/requests/index.js';
import { toError } from '../../../src/core/errors.js';
import { ignore, within } from '../../../src/core/time.js';
import { type Access, type Address, KafkaError } from './driver.js';
import { connectionError } from './errors.js';

/** The version of each request. Kafka has had them all since 2.4. */
const VERSIONS = {
  AlterConfigs: 0,
  ApiVersions: 2,
  CreateTopics: 3,
  DeleteGroups: 1,
  DeleteTopics: 1,
  Fetch: 11,
  GroupCoordinator: 2,
  Heartbeat: 3,
  JoinGroup: 5,
  LeaveGroup: 3,
  ListOffsets: 3,
  Metadata: 6,
  OffsetCommit: 5,
  OffsetFetch: 4,
  Produce: 7,
  SyncGroup: 3,
} as const;

const SILENT = {
  debug: ignore,
  info: ignore,
  warn: ignore,
  error: ignore,
  namespace: () => SILENT,
};

type SocketFactory = (options: object) => Socket;
type Versions = Record<number, { apiKey: number; minVersion: number; maxVersion: number }>;

/** {@link Access}, and what only a user's own client can set. */
export interface LinkSettings extends Access {
  readonly socketFactory?: SocketFactory;
}

/** A request, with kafkajs's encoding and decoding unless it brings its own. */
export interface Call {
  readonly api: keyof typeof VERSIONS;
  /** The key of a request that kafkajs lacks, and that is answered just like `api`. */
  readonly apiKey?: number;
  readonly parameters?: object;
  encode?(): Promise<unknown>;
  decode?(payload: Buffer): unknown;
  /** Sent in its place to a broker that takes this version. */
  readonly newer?: Required<Pick<Call, 'encode' | 'decode'>> & { readonly version: number };
}

/**
 * One connection to one broker, which answers in order. Any failure, a missed deadline included,
 * ends it for good, so no late answer can be taken for another's.
 */
export class Link {
  readonly address: Address;
  readonly #settings: LinkSettings;
  readonly #connection: Connection;
  #opening: Promise<Versions> | undefined;
  #socket: Socket | undefined;
  #end: Error | undefined;

  constructor(address: Address, settings: LinkSettings) {
    this.address = address;
    this.#settings = settings;
    const { clientId, ssl, sasl, socketFactory = defaultSocketFactory() } = settings;
    const connection = new Connection({
      ...address,
      clientId,
      ssl,
      sasl,
      logger: SILENT,
      // The deadlines are ours: kafkajs would look for late requests ten times a second.
      enforceRequestTimeout: false,
      connectionTimeout: 2 ** 31 - 1,
      socketFactory: (options: object) => this.#watch(socketFactory(options)),
    });
    this.#connection = connection;

    // Left alone, this timer re-arms itself every millisecond while nothing is pending.
    const queue = connection.requestQueue;
    const schedule = queue.scheduleCheckPendingRequests.bind(queue);
    queue.scheduleCheckPendingRequests = () => queue.pending.length > 0 && schedule();
    // What is not Kafka's protocol would throw out of the socket's listener.
    const read = connection.processData.bind(connection);
    connection.processData = (data) => {
      try {
        read(data);
      } catch {
        this.close(new Error("The answer is not in Kafka's protocol"));
      }
    };
  }

  get isOpen(): boolean {
    return this.#end === undefined;
  }

  /** Gives the answer with its error codes in it, for the caller to check. */
  async call<Answer>(call: Call, timeout: number): Promise<Answer> {
    let wasSent = false;
    const exchange = async (): Promise<Answer> => {
      this.#opening ??= this.#open();
      const versions = await this.#opening;
      wasSent = true;
      return this.#send(call, versions);
    };
    try {
      return await within(timeout, exchange(), () => {
        throw new Error(`No answer within ${Math.round(timeout)} ms`);
      });
    } catch (thrown) {
      const error = thrown instanceof KafkaError ? thrown : toError(thrown);
      this.close(error);
      throw connectionError(error, this.address, this.#settings, wasSent);
    }
  }

  close(why = new Error('Closed connection')): void {
    if (this.#end) return;
    this.#end = why;
    this.#connection.rejectRequests(why);
    // Only an error makes kafkajs give up a connection that it is still opening.
    this.#socket?.destroy(why);
  }

  #watch(socket: Socket): Socket {
    this.#socket = socket;
    socket.setNoDelay?.(true);
    socket.once('end', () => this.close());
    socket.once('close', () => this.close());
    return socket;
  }

  async #open(): Promise<Versions> {
    if (this.#end) throw this.#end;
    await this.#connection.connect();
    const answer = await this.#send<{ apiVersions: Versions[number][] }>({ api: 'ApiVersions' });
    const versions = Object.fromEntries(answer.apiVersions.map((api) => [api.apiKey, api]));
    this.#connection.setVersions(versions);
    this.#connection.setSupportAuthenticationProtocol(true);
    await this.#connection.authenticate();
    return versions;
  }

  #send<Answer>(call: Call, versions?: Versions): Promise<Answer> {
    if (this.#end) throw this.#end;
    const { api, parameters = {}, newer } = call;
    const definition = protocol.requests[api] as (typeof protocol.requests)[string];
    const { request, response } = definition.protocol({ version: VERSIONS[api] })(parameters);
    const { apiKey = request.apiKey } = call;
    const { minVersion = 0, maxVersion = -1 } = versions?.[apiKey] ?? {};
    const { version, encode, decode } =
      newer && newer.version <= maxVersion ? newer : { ...call, version: VERSIONS[api] };
    if (versions && (version < minVersion || version > maxVersion)) {
      throw new KafkaError(
        'BROKER_REFUSED',
        `This Kafka does not take version ${version} of ${api} requests, which kafkajs sends: ` +
          'use a version of Kafka that docs/kafka.md lists',
      );
    }
    return this.#connection.send({
      request: encode ? { ...request, apiKey, apiVersion: version, encode } : request,
      response: { decode: decode ?? response.decode, parse: (answer: unknown) => answer },
    }) as Promise<Answer>;
  }
}

/** A connection to each broker, opened when it is first needed and again after it has failed. */
export class Links {
  readonly #open: (address: Address) => Link;
  readonly #links = new Map<string, Link>();

  constructor(open: (address: Address) => Link) {
    this.#open = open;
  }

  to(address: Address): Link {
    const key = `${address.host}:${address.port}`;
    let link = this.#links.get(key);
    if (!link?.isOpen) {
      link = this.#open(address);
      this.#links.set(key, link);
    }
    return link;
  }

  close(): void {
    for (const link of this.#links.values()) link.close();
    this.#links.clear();
  }
}
