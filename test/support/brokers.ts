import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, test } from 'vitest';

/**
 * A suite that needs a broker's program. Without it the suite is skipped, with the command that
 * gets it; in CI that is a failure.
 */
export function describeInstalled(kind, title, body) {
  if (kind.isInstalled()) return describe(title, body);
  const why = `${kind.name} is not installed. Get it with: npm run brokers -- install ${kind.name}`;
  process.stderr.write(`Skipping "${title}": ${why}\n`);
  return describe(title, () =>
    test(`needs ${kind.name}`, ({ skip }) => {
      if (process.env.CI) throw new Error(why);
      skip(why);
    }),
  );
}

/** Runs `start(dir)` before the suite, and `stop()` after. The object given back is filled meanwhile. */
export function useServer(start) {
  const server = {};
  let dir = '';
  beforeAll(async () => {
    dir = mkdtempSync(join(tmpdir(), 'millrace-'));
    chmodSync(dir, 0o755);
    Object.assign(server, await start(dir));
  });
  afterAll(async () => {
    await server.stop?.();
    rmSync(dir, { recursive: true, force: true });
  });
  return server;
}

/**
 * A suite on a broker: the one in `MILLRACE_TEST_<NAME>_URL`, which is never restarted, or else one
 * of its own. Read `broker.url` inside tests and hooks only.
 */
export function describeBroker(kind, title, body) {
  const url = process.env[`MILLRACE_TEST_${kind.name.toUpperCase()}_URL`];
  if (url) return describe(title, () => body({ url, isOwn: false }));
  return describeInstalled(kind, title, () =>
    body(
      Object.assign(
        useServer((dir) => kind.start(dir)),
        { isOwn: true },
      ),
    ),
  );
}

/** The URL with more options in its query. */
export const withQuery = (url, options) =>
  `${url}${url.includes('?') ? '&' : '?'}${new URLSearchParams(options)}`;
