import { Keys, type Metadata } from '../../core/message.js';
import type { Envelope } from '../codec.js';
import type { Attributes } from './attributes.js';

/** What an event's attributes mean to Millrace. protoflow mirrors its `pf_` extensions in the metadata. */
export function envelopeOf(attributes: Attributes, metadata: Metadata): Envelope {
  const text = (name: string): string | undefined =>
    String(
      attributes[name] ?? (name.startsWith('pf_') ? metadata[name] : undefined) ?? '',
    ).toWellFormed() || undefined;
  const count = (name: string): number | undefined => {
    const value = Number(text(name));
    return Number.isSafeInteger(value) && value > 0 ? value : undefined;
  };
  const trace = `00-${text('pf_trace_id')}-${text('pf_parent_id')}-01`;
  const meant = {
    [Keys.name]: text('type'),
    [Keys.partitionKey]: text('partitionkey'),
    [Keys.correlationId]: text('correlationid') ?? text('pf_correlation_id'),
    [Keys.causationId]: text('causationid'),
    [Keys.traceparent]:
      text('traceparent') ?? (/^00-[\da-f]{32}-[\da-f]{16}-01$/.test(trace) ? trace : undefined),
    [Keys.tracestate]: text('tracestate'),
  };
  const delay = count('pf_delay_ms') ?? Number.NaN;
  const due =
    Date.parse(text('pf_next_attempt_at') ?? '') || Date.parse(text('time') ?? '') + delay;
  const isDead = text('pf_dead_letter') === 'true';
  return {
    metadata: Object.fromEntries(Object.entries(meant).filter(([, value]) => value)) as Metadata,
    attempt: (count('pf_attempt') ?? 0) + 1,
    attempts: count('pf_max_attempts'),
    notBefore: isDead ? undefined : due || undefined,
    refusal: isDead
      ? `A dead letter from protoflow: ${text('pf_error_message') ?? 'no reason'}`
      : undefined,
  };
}
