import { connect } from 'millrace';
import { transportConformance } from 'millrace/testing';
import { describe, test } from 'vitest';
import { runScript } from '../support/processes.js';

/** Lets a process take `count` messages, and kills it. */
export async function abandon(url, topic, group, count) {
  const holder = runScript('test/fixtures/holder.ts', { args: [url, topic, group, String(count)] });
  await holder.printed(/^holding$/);
  await holder.kill('SIGKILL');
}

/** The conformance suite. `url()` gives a URL whose lease is `lease`. */
export function describeConformance({ url, capabilities, lease, restart }) {
  const cases = transportConformance({
    capabilities,
    lease,
    restart,
    timeout: 60_000,
    connect: () => connect(url(), { logger: false }),
    abandon: (topic, group, count) => abandon(url(), topic, group, count),
  });
  describe('conformance', () => {
    for (const { name, skip, run } of cases) {
      test(name, { timeout: 240_000 }, (context) => (skip ? context.skip(skip) : run()));
    }
  });
}
