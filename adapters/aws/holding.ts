import { sleep } from '../../src/core/time.js';
import type { Surroundings } from './subscription.js';

/** Keeps received messages hidden, by their receipt handles alone. After a crash they come back. */
export class Holding {
  readonly #url: string;
  readonly #with: Surroundings;
  /** The latest handle of each message, by the id that SQS gave it. */
  readonly #handles = new Map<string, string>();
  readonly #ended = new AbortController();
  #renewal: Promise<unknown> = Promise.resolve();

  constructor(url: string, surroundings: Surroundings) {
    this.#url = url;
    this.#with = surroundings;
    void this.#renew();
  }

  get size(): number {
    return this.#handles.size;
  }

  add(id: string, handle: string): void {
    this.#handles.set(id, handle);
  }

  async delete(id: string): Promise<void> {
    const { writer, settings } = this.#with;
    const handle = this.#handles.get(id);
    if (handle === undefined) return;
    // With a handle that has run out, a delete can succeed and do nothing. This call fails.
    await writer.hide(this.#url, handle, settings.lease / 1000);
    await writer.delete(this.#url, handle);
    this.#handles.delete(id);
  }

  /** Never rejects: what SQS is not told of comes back when its lease ends. */
  async release(): Promise<void> {
    const handles = [...this.#handles.values()];
    this.#handles.clear();
    // A renewal that landed later would undo this.
    await this.#renewal;
    await this.#hide(handles, 0);
  }

  end(): Promise<void> {
    this.#ended.abort();
    return this.release();
  }

  async #renew(): Promise<void> {
    const { aws, settings } = this.#with;
    const { signal } = this.#ended;
    aws.life.addEventListener('abort', () => this.#ended.abort(), { signal });
    for (;;) {
      await sleep(settings.lease / 3, signal);
      if (signal.aborted || aws.life.aborted) return;
      this.#renewal = this.#hide([...this.#handles.values()], settings.lease / 1000);
      await this.#renewal;
    }
  }

  #hide(handles: string[], seconds: number): Promise<unknown> {
    const { writer } = this.#with;
    return Promise.allSettled(handles.map(async (each) => writer.hide(this.#url, each, seconds)));
  }
}
