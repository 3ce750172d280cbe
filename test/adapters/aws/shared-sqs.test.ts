import { SQS_CAPABILITIES } from '../../../adapters/aws/capabilities.js';
import { describeMode } from './suites.js';

describeMode(SQS_CAPABILITIES, { orders: 500 });
