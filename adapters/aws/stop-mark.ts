import { within } from '../../src/core/time.js';
import type { Queues, Tags } from './queues.js';
import type { Stored } from './wire.js';

/** `<from>-<to>`, in milliseconds since the epoch. A stored format. */
const TAG = 'millrace:stopped';
const CLOCK_SKEW = 1000;
/** Stops that follow each other this closely, as in one deploy, share a mark. */
const SAME_DEPLOY = 600_000;
/** No lease is shorter, so a message never comes back before its mark can be seen. */
const FRESH_FOR = 500;

type Span = readonly [from: number, to: number];
const NEVER: Span = [0, 0];

/**
 * SQS goes on serving a long poll whose caller has hung up, and counts that as a receive. A tag on
 * the queue says when such polls were open, so that a first receive then is not taken for a death.
 */
export class StopMark {
  readonly #queues: Queues;
  readonly #lease: number;
  #latest: { readonly at: number; readonly span: Promise<Span> } | undefined;

  constructor(queues: Queues, lease: number) {
    this.#queues = queues;
    this.#lease = lease;
  }

  /** Records a poll that was given up at `from`, and that SQS may serve until `to`. */
  async write(url: string, from: number, to: number): Promise<void> {
    const [oldFrom, oldTo] = spanIn(await this.#queues.tags(url));
    const start = Math.min(from - CLOCK_SKEW, oldTo > from - SAME_DEPLOY ? oldFrom : from);
    await this.#queues.tag(url, { [TAG]: `${start}-${Math.max(oldTo, to + CLOCK_SKEW)}` });
  }

  /** Gives how many consumers died holding a message. A mark that cannot be read excuses none. */
  async deathCounter(url: string): Promise<(stored: Stored) => number> {
    const at = performance.now();
    if (!this.#latest || at - this.#latest.at > FRESH_FOR) {
      this.#latest = { at, span: this.#queues.tags(url).then(spanIn, () => NEVER) };
    }
    // Nothing renews the leases of the messages that wait for this.
    const [from, to] = await within(this.#lease / 3, this.#latest.span, () => NEVER);
    return ({ receives, firstReceivedAt }) => {
      const wasStranded = from <= firstReceivedAt && firstReceivedAt <= to;
      return Math.max(0, receives - (wasStranded ? 2 : 1));
    };
  }
}

function spanIn(tags: Tags): Span {
  const [, from = 0, to = 0] = /^(\d+)-(\d+)$/.exec(tags[TAG] ?? '') ?? [];
  return [Number(from), Number(to)];
}
