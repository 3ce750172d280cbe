import { scrubbed } from '../../../src/core/adapter/client-error.js';
import { after, backoff, deferred, ignore, sleep, within } from '../../../src/core/time.js';
import type { Settings } from './driven.js';
import type { Peer, Wake } from './driver.js';
import { answered } from './failure.js';
import { identifier } from './names.js';
import type { Client } from './pg-clients.js';

const PARTING_TIMEOUT = 1000;

/** How the connection for LISTEN is made. */
export interface ListenerSource extends Peer {
  /** The user vouches that it keeps its session. */
  readonly isDirect: boolean;
  create(): Client;
}

/** One connection for all channels, opened at the first and replaced whenever it fails. */
export class Listener {
  readonly #source: ListenerSource | undefined;
  readonly #settings: Settings;
  readonly #wakes = new Map<string, Set<Wake>>();
  readonly #closing = new AbortController();
  /** Those who have not yet been told that listening has begun. */
  readonly #newcomers = new Set<Wake>();
  #changed = deferred();
  #running: Promise<void> | undefined;
  #failures = 0;

  constructor(source: ListenerSource | undefined, settings: Settings) {
    this.#source = source;
    this.#settings = settings;
  }

  add(channel: string, wake: Wake): () => void {
    const wakes = this.#wakes.get(channel) ?? new Set();
    this.#wakes.set(channel, wakes.add(wake));
    this.#newcomers.add(wake);
    this.#changed.resolve();
    this.#running ??= this.#run();
    return () => {
      wakes.delete(wake);
      this.#newcomers.delete(wake);
      if (wakes.size === 0) this.#wakes.delete(channel);
      this.#changed.resolve();
    };
  }

  async close(): Promise<void> {
    this.#closing.abort();
    this.#changed.resolve();
    await this.#running;
  }

  async #run(): Promise<void> {
    const source = this.#source;
    const { signal } = this.#closing;
    const { logger } = this.#settings;
    while (source && !signal.aborted) {
      try {
        await this.#connect(source);
        break;
      } catch (thrown) {
        if (signal.aborted) return;
        const message = `Cannot listen to ${source.name}; until that heals, polling finds new work`;
        const level = ++this.#failures === 1 ? 'warn' : 'debug';
        logger[level]({ err: scrubbed(thrown, source.secrets) }, message);
        await sleep(backoff(this.#failures, 50, 5000), signal);
      }
    }
    if (signal.aborted) return;
    const why = source
      ? 'The database is behind a pooler'
      : 'The pool does not show how it connects';
    logger.info(
      `${why}, so polling alone finds new work. Set listenUrl to a direct connection for less delay.`,
    );
  }

  /** Rejects when the connection fails. Resolves on closing, or if it turns out to be pooled. */
  async #connect(source: ListenerSource): Promise<void> {
    const { signal } = this.#closing;
    const client = source.create();
    let failure: unknown;
    let interrupt: (reason: unknown) => void = ignore;
    const fail = (reason: unknown): void => {
      failure ??= reason;
      interrupt(reason);
      this.#changed.resolve();
    };
    const call = <T>(work: Promise<T>): Promise<T> => {
      const outcome = deferred<T>();
      interrupt = outcome.reject;
      work.then(outcome.resolve, outcome.reject);
      if (failure) outcome.reject(failure);
      return answered(outcome.promise, this.#settings.timeout);
    };
    client.on('error', fail);
    client.on('notification', ({ channel, payload }: { channel: string; payload: string }) => {
      for (const wake of this.#wakes.get(channel) ?? []) wake(payload);
    });
    signal.addEventListener('abort', fail);
    try {
      await call(client.connect());
      const query = (text: string) => call(client.query(text));
      if (!source.isDirect) {
        // A pooler makes up the process id that it gives its clients.
        const { rows } = await query('SELECT pg_backend_pid()::text AS pid');
        if ((rows[0] as { pid: string }).pid !== String(client.processID)) return;
      }
      await this.#follow(query);
    } finally {
      signal.removeEventListener('abort', fail);
      await within(PARTING_TIMEOUT, client.end().catch(ignore), () =>
        client.connection?.stream?.destroy(),
      );
    }
  }

  /** Keeps the connection's channels in step with those wanted, and checks that it still answers. */
  async #follow(query: (text: string) => Promise<unknown>): Promise<void> {
    let heard: string[] = [];
    for (const wakes of this.#wakes.values()) for (const wake of wakes) this.#newcomers.add(wake);
    while (!this.#closing.signal.aborted) {
      this.#changed = deferred();
      const wanted = [...this.#wakes.keys()];
      const newcomers = [...this.#newcomers];
      const statements = [
        ...without(heard, wanted).map((channel) => `UNLISTEN ${identifier(channel)}`),
        ...without(wanted, heard).map((channel) => `LISTEN ${identifier(channel)}`),
      ];
      await query(statements.join('; ') || 'SELECT 1');
      heard = wanted;
      if (this.#failures > 0) this.#settings.logger.info('Listening to the database again');
      this.#failures = 0;
      for (const wake of newcomers) if (this.#newcomers.delete(wake)) wake();

      const cancel = after(this.#settings.timeout, this.#changed.resolve);
      await this.#changed.promise;
      cancel();
    }
  }
}

function without(channels: readonly string[], others: readonly string[]): string[] {
  const unwanted = new Set(others);
  return channels.filter((channel) => !unwanted.has(channel));
}
