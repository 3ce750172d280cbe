import { SQS_FIFO_CAPABILITIES } from '../../../adapters/aws/capabilities.js';
import { describeMode } from './suites.js';

describeMode(SQS_FIFO_CAPABILITIES);
