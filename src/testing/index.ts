export { type ConformanceCase, transportConformance } from './conformance.js';
export type { ConformanceHarness } from './harness.js';
