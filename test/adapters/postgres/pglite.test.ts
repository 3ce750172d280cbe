import { join } from 'node:path';
import { connect, event } from 'millrace';
import { transportConformance } from 'millrace/testing';
import { beforeEach, describe, expect, test } from 'vitest';
import { z } from 'zod';
import { CAPABILITIES as capabilities } from '../../../adapters/postgres/transport/capabilities.js';
import { describeProvisioning } from '../../shared/provisioning.js';
import { describeScenarios } from '../../shared/scenarios.js';
import { useServer } from '../../support/brokers.js';
import { scratchDir, testService, until } from '../../support/helpers.js';
import { runScript } from '../../support/processes.js';

describe('pglite', () => {
  const lease = 1500;
  // One transport stays open, so that the folder is not opened again for each test.
  const database = useServer(async (dir) => {
    const url = `pglite:${join(dir, 'data')}?lease=${lease}`;
    const keeper = await connect(url, { logger: false });
    return { url, stop: () => keeper.close() };
  });
  const url = () => database.url;

  // A folder belongs to one process, which rules out the cases that start another.
  describe('conformance', () => {
    const cases = transportConformance({
      capabilities,
      lease,
      timeout: 60_000,
      connect: () => connect(url(), { logger: false }),
    });
    for (const { name, skip, run } of cases) {
      test(name, { timeout: 240_000 }, (context) => (skip ? context.skip(skip) : run()));
    }
  });
  beforeEach(({ task, skip }) => {
    if (task.name.startsWith('10,000 unanswered')) skip('its caller is a second process');
  });
  describeScenarios({
    url,
    capabilities: { ...capabilities, durable: false, countsDeliveries: false },
  });
  describeProvisioning({ url });
});

test("a service's held, waiting and delayed messages survive a SIGKILL", {
  timeout: 180_000,
}, async () => {
  const url = `pglite:${join(scratchDir(), 'data')}?lease=1500`;
  const doomed = runScript('test/adapters/postgres/transport-doomed.ts', { args: [url] });
  await doomed.printed(/^stuck$/);
  await doomed.kill('SIGKILL');

  const attempts = new Map();
  const app = testService({ name: 'shop', transport: url });
  app.on(event('placed', z.number()), (n, ctx) => void attempts.set(n, ctx.attempt));
  await app.start();
  await until(() => attempts.size === 201);
  await app.stop();
  expect([attempts.get(0), attempts.get(199), attempts.get(200)]).toEqual([2, 1, 1]);
});
