import type { Contract } from '../contracts/contract.js';
import { refuse } from '../core/options.js';

/** Which contracts each call takes. */
const KINDS = {
  'publish()': ['event'],
  'send()': ['command'],
  'request()': ['command', 'query'],
  'requestMany()': ['command', 'query'],
  'emit()': ['event', 'command'],
  'schedule()': ['event', 'command'],
  'provision()': ['event', 'command', 'query'],
  'on()': ['event'],
  'onBatch()': ['event'],
  'handle()': ['command', 'query'],
};

/** Refuses what the types would have: a contract of the wrong kind for the call, or none at all. */
export function checkKind(call: keyof typeof KINDS, contract: Contract): void {
  const kinds = KINDS[call];
  if (kinds.includes(contract?.kind)) return;
  const given = contract?.kind ? `, and "${contract.name}" is from ${contract.kind}()` : '';
  refuse(`Invalid ${call}`, [`it takes a contract from ${kinds.join('() or ')}()${given}`]);
}
