import { CAPABILITIES } from '../../../adapters/aws/capabilities.js';
import { describeMode } from './suites.js';

describeMode(CAPABILITIES, { orders: 500 });
