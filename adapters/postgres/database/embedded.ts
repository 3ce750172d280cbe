import { setMaxListeners } from 'node:events';
import { ignore } from '../../../src/core/time.js';
import type { Driver, Session, Wake } from './driver.js';
import { type Instance, joinInstance } from './instances.js';
import { identifier } from './names.js';

/** A driver over PGlite, which runs in this process and has one connection. */
export async function embeddedDriver(folder: string): Promise<Driver> {
  const instance = await joinInstance(folder);
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);

  async function acquire(timeout: number): Promise<Session> {
    if (await instance.turns.take(timeout, closing.signal)) return sessionOn(instance);
    throw new Error(
      `its one connection was in use for ${Math.round(timeout)} ms. A transaction holds it until ` +
        'it ends, so inside one, query and publish through that transaction (tx), and keep it short.',
    );
  }

  /** The channel stays open after the cancel, since others in the process may share it. */
  function listen(channel: string, wake: Wake): () => void {
    // In a turn of its own, or it would be undone with someone's transaction.
    acquire(Number.MAX_SAFE_INTEGER)
      .then((session) => session.run(`LISTEN ${identifier(channel)}`).finally(session.release))
      .then(() => wake(), ignore);
    return instance.pglite.onNotification((notified, payload) => {
      if (notified === channel) wake(payload);
    });
  }

  return {
    name: `PGlite in ${folder}`,
    secrets: [],
    isEmbedded: true,
    acquire,
    listen,
    close() {
      closing.abort();
      return instance.leave();
    },
  };
}

function sessionOn({ pglite, turns }: Instance): Session {
  let isHeld = true;
  /** PGlite may run calls out of order, and a COMMIT must not overtake a statement. */
  let last: Promise<unknown> = Promise.resolve();
  const inOrder = <T>(call: () => Promise<T>): Promise<T> => {
    const result = last.then(call);
    last = result.catch(ignore);
    return result;
  };
  const release = (): void => {
    if (isHeld) last.then(() => turns.pass());
    isHeld = false;
  };
  return {
    query: (...args) => inOrder(() => pglite.query(...args)),
    run: (script) => inOrder(() => pglite.exec(script)),
    release,
    destroy() {
      if (isHeld) inOrder(() => pglite.exec('ROLLBACK'));
      release();
    },
  };
}
