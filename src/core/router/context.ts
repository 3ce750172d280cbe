import { HandlerTimeoutError, UnprocessableError } from '../errors.js';
import type { Logger } from '../logger.js';
import { correlationIdOf } from '../scope.js';
import type { HandlerContext } from './handler.js';
import type { Job } from './job.js';

/** The context of a job, or of one attempt that can be aborted by itself. */
export class JobContext implements HandlerContext {
  readonly job: Job;
  readonly #parent: JobContext | undefined;
  // Making a signal costs more than handling a small message, so it is made on first use.
  #controller: AbortController | undefined;
  #abortReason: Error | undefined;
  #unfollow: (() => void) | undefined;

  constructor(job: Job, parent?: JobContext) {
    this.job = job;
    this.#parent = parent;
  }

  get handler(): string {
    return this.job.route.handler;
  }

  get topic(): string {
    return this.job.route.topic;
  }

  get publishedTo(): string {
    return this.job.delivery.publishedTo ?? this.topic;
  }

  get group(): string | undefined {
    return this.job.route.group;
  }

  get attempt(): number {
    return this.job.attempt;
  }

  get logger(): Logger {
    return this.job.logger;
  }

  get correlationId(): string {
    return correlationIdOf(this.job.delivery.message);
  }

  get signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      const source = this.#parent?.signal ?? this.job.delivery.signal;
      const follow = (): void => {
        const reason = this.abortReason;
        if (reason) this.abort(reason);
      };
      follow();
      source.addEventListener('abort', follow, { once: true });
      this.#unfollow = () => source.removeEventListener('abort', follow);
    }
    return this.#controller.signal;
  }

  /** Why the result of this work will be ignored, if it will. */
  get abortReason(): Error | undefined {
    return this.#abortReason ?? (this.#parent ? this.#parent.abortReason : this.job.interruption);
  }

  /** Whether this is an attempt that its job has given up on. */
  get timedOut(): boolean {
    return (
      this.#parent !== undefined &&
      (this.#abortReason instanceof HandlerTimeoutError || this.#parent.timedOut)
    );
  }

  /** Lets go of the job's signal once an attempt is over, so that attempts do not pile up on it. */
  end(): void {
    this.#unfollow?.();
  }

  abort(reason: Error): void {
    this.#abortReason ??= reason;
    this.#controller?.abort(reason);
  }
}

/** The router's own side of a context that came through a user's middleware. */
export function internalsOf(ctx: HandlerContext): JobContext {
  if (ctx instanceof JobContext) return ctx;
  throw new UnprocessableError('A middleware must pass the ctx that it was given on to next()');
}
