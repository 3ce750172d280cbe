import { describe } from 'vitest';
import { CAPABILITIES as capabilities } from '../../../adapters/memory/capabilities.js';
import { describeConformance } from '../../shared/conformance.js';
import { describeProvisioning } from '../../shared/provisioning.js';
import { describeScenarios } from '../../shared/scenarios.js';

describe('memory', () => {
  const url = () => 'memory:shared';
  describeConformance({ url, capabilities, lease: 50 });
  describeScenarios({ url, capabilities });
  describeProvisioning({ url });
});
