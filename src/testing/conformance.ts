import { contentBehaviours } from './behaviours/content.js';
import { deferringBehaviours } from './behaviours/deferring.js';
import { groupBehaviours } from './behaviours/groups.js';
import { keepingBehaviours } from './behaviours/keeping.js';
import { lifecycleBehaviours } from './behaviours/lifecycle.js';
import { loadBehaviours } from './behaviours/load.js';
import { managingBehaviours } from './behaviours/managing.js';
import { settlingBehaviours } from './behaviours/settling.js';
import type { ConformanceHarness } from './harness.js';
import { type Behaviour, Rig } from './rig.js';

/** One test, for any test runner. */
export interface ConformanceCase {
  readonly name: string;
  /** Why it does not apply, if it does not. */
  readonly skip: string | undefined;
  /** Rejects if the transport misbehaves. */
  run(): Promise<void>;
}

/**
 * The behaviours that every transport must show, as far as its capabilities go. Run them one at a
 * time, since one restarts the broker.
 *
 * @example
 * for (const { name, skip, run } of transportConformance(harness)) test(name, { skip }, run);
 */
export function transportConformance(harness: ConformanceHarness): ConformanceCase[] {
  return [
    ...contentBehaviours,
    ...settlingBehaviours,
    ...groupBehaviours,
    ...managingBehaviours,
    ...deferringBehaviours,
    ...keepingBehaviours,
    ...loadBehaviours,
    ...lifecycleBehaviours,
  ].map((behaviour) => ({
    name: behaviour.name,
    skip: reasonToSkip(behaviour, harness),
    run: () => new Rig(harness).run(behaviour),
  }));
}

function reasonToSkip(
  { needs = [], uses }: Behaviour,
  harness: ConformanceHarness,
): string | undefined {
  const { capabilities } = harness;
  const lacking = needs.find((need) => !capabilities[need] || capabilities[need] === Infinity);
  if (lacking) return `${capabilities.name} does not claim ${lacking}`;
  return uses && !harness[uses] ? `the harness has no ${uses}()` : undefined;
}
