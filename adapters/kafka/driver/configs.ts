// IncrementalAlterConfigs, which kafkajs lacks. Its AlterConfigs resets every setting that is not named.
import Encoder from 'kafkajs/src/protocol/encoder.js';
import type { Call } from './link.js';

const INCREMENTAL_ALTER_CONFIGS = 44;
const TOPIC = 2;
const SET = 0;

/** The answer to {@link configCall}. */
export interface Configured {
  resources: { errorCode: number; errorMessage: string | null }[];
}

/** Sets some settings of one topic. */
export function configCall(topic: string, config: Readonly<Record<string, string | number>>): Call {
  const entries = Object.entries(config);
  const request = new Encoder().writeInt32(1).writeInt8(TOPIC).writeString(topic);
  request.writeInt32(entries.length);
  for (const [name, value] of entries) {
    request.writeString(name).writeInt8(SET).writeString(String(value));
  }
  // Not only to validate.
  request.writeInt8(0);
  return {
    api: 'AlterConfigs',
    apiKey: INCREMENTAL_ALTER_CONFIGS,
    parameters: { resources: [] },
    encode: async () => request,
  };
}
