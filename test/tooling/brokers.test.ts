import { execFileSync } from 'node:child_process';
import { expect, onTestFinished, test } from 'vitest';
import { postgres } from '../../scripts/brokers/postgres.js';
import { redis } from '../../scripts/brokers/redis.js';
import { isListening } from '../../scripts/brokers/server.js';
import { describeInstalled } from '../support/brokers.js';
import { scratchDir } from '../support/helpers.js';
import { ROOT, runScript } from '../support/processes.js';

const brokers = (dir, ...args) =>
  runScript('scripts/brokers/cli.ts', { args, env: { MILLRACE_BROKERS_DIR: dir } });

for (const kind of [redis, postgres]) {
  describeInstalled(kind, `npm run brokers with ${kind.name}`, () => {
    test('starts it once, lists it and stops it', async () => {
      const dir = scratchDir();
      const urls = async () => {
        const { ended, lines } = brokers(dir, 'urls');
        await ended;
        return JSON.parse(lines.join(''));
      };
      onTestFinished(() => {
        const env = { ...process.env, MILLRACE_BROKERS_DIR: dir };
        execFileSync('npm', ['run', 'brokers', '--', 'down'], { cwd: ROOT, env, stdio: 'ignore' });
      });

      expect(await brokers(dir, 'up', kind.name).ended).toBe(0);
      const running = await urls();
      expect(Object.keys(running)).toEqual([kind.name]);
      const { hostname, port } = new URL(running[kind.name]);
      expect([hostname, await isListening(Number(port))]).toEqual(['127.0.0.1', true]);
      expect(await brokers(dir, 'up', kind.name).ended).toBe(0);
      expect(await urls()).toEqual(running);

      expect(await brokers(dir, 'down').ended).toBe(0);
      expect([await urls(), await isListening(Number(port))]).toEqual([{}, false]);
    });
  });
}

test('npm run brokers refuses a name that it does not know', async () => {
  const { ended, errors } = brokers(scratchDir(), 'up', 'zeromq');
  expect(await ended).toBe(2);
  expect(errors[0]).toMatch(/^Usage/);
});
