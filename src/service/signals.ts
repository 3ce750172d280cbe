import { deferred, ignore } from '../core/time.js';

const SIGNALS = ['SIGTERM', 'SIGINT'] as const;

/**
 * Keeps the process alive until SIGTERM or SIGINT, or until `release` is called. After that the
 * signals have their default effect again, so a second Ctrl-C ends the process at once.
 */
export function holdUntilSignal(): { readonly released: Promise<void>; release(): void } {
  const { promise, resolve } = deferred();
  const keepAlive = setInterval(ignore, 2 ** 30);
  function release(): void {
    clearInterval(keepAlive);
    for (const signal of SIGNALS) process.off(signal, release);
    resolve();
  }
  for (const signal of SIGNALS) process.on(signal, release);
  return { released: promise, release };
}
