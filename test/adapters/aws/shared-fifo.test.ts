import { FIFO_CAPABILITIES } from '../../../adapters/aws/capabilities.js';
import { describeMode } from './suites.js';

describeMode(FIFO_CAPABILITIES);
