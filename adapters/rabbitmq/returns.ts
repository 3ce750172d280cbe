import { setMaxListeners } from 'node:events';
import { backoff, sleep } from '../../src/core/time.js';
import { climb } from './ladder.js';
import { type GroupNames, RETURN_EXCHANGE } from './names.js';
import { copyOf, type Notes } from './records.js';
import type { Receipt } from './session.js';
import type { Shared } from './subscription.js';
import type { Lane } from './writer.js';

/**
 * Hands messages back to their group. The broker would count a requeue as a failed delivery, so a
 * copy goes to the group's return queue, at once or by the ladder, and then the original is acked.
 */
export class Returns {
  /** How often the group was reset or removed, once that was needed. */
  generation: number | undefined;
  readonly #shared: Shared;
  readonly #names: GroupNames;
  readonly #direct: Lane;
  readonly #waiting: Lane;
  #learning: Promise<number> | undefined;

  constructor(shared: Shared, names: GroupNames, mayCreate: boolean) {
    this.#shared = shared;
    this.#names = names;
    const lane = (kind: string): Lane => ({
      id: `${kind}\n${names.queue}`,
      isReady: true,
      mayDrop: () => false,
      repair() {
        shared.topology.doubtLadder();
        return shared.topology.ensureReturns(names, mayCreate);
      },
    });
    this.#direct = lane('return');
    this.#waiting = lane('wait');
  }

  learnGeneration(): Promise<number> {
    if (this.#learning) return this.#learning;
    const learning = this.#shared.topology.generation(this.#names);
    this.#learning = learning;
    learning.then(
      (generation) => {
        if (this.#learning === learning) this.generation = generation;
      },
      () => this.forgetGeneration(),
    );
    return learning;
  }

  forgetGeneration(): void {
    this.generation = this.#learning = undefined;
  }

  /** Rejects if the copy is not confirmed in time. The original then stays here, and is not early. */
  async handBack(receipt: Receipt, delay: number, notes: Notes): Promise<void> {
    const due = performance.now() + delay;
    try {
      await this.#replace(receipt, delay, notes);
    } catch (error) {
      void this.#persist(receipt, due, notes);
      throw error;
    }
  }

  async #replace(receipt: Receipt, delay: number, notes: Notes): Promise<void> {
    const { session, raw } = receipt;
    const { returnQueue, token } = this.#names;
    const generation = delay > 0 && session.isOpen ? await this.learnGeneration() : undefined;
    // The broker has the original again, and a copy would be a duplicate.
    if (!session.isOpen) return;
    if (delay > 0) {
      const { to, rest } = climb(delay, token);
      const copy = copyOf(raw, to, { attempt: notes.attempt, generation, wait: rest });
      await this.#shared.writer.send(this.#waiting, [copy]);
    } else {
      const copy = copyOf(raw, { exchange: RETURN_EXCHANGE, routingKey: returnQueue }, notes);
      await this.#shared.writer.send(this.#direct, [copy]);
    }
    await session.ack(receipt);
  }

  /** Tries again until the message is due, and then leaves it to the broker to redeliver. */
  async #persist(receipt: Receipt, due: number, notes: Notes): Promise<void> {
    const { session } = receipt;
    setMaxListeners(0, session.life);
    for (let failures = 1; session.isOpen; failures++) {
      await sleep(backoff(failures, 500, 10_000), session.life);
      const left = Math.ceil(due - performance.now());
      try {
        return await this.#replace(receipt, Math.max(0, left), notes);
      } catch {
        if (left <= 0) return session.requeue(receipt, 'reject');
      }
    }
  }
}
