import { type Header, toHeaders } from '../../src/core/adapter/headers.js';
import { emptyMetadata, type Message, sealMessage } from '../../src/core/message.js';
import { HEADER_RULES, isServerHeader, type NatsContent } from './marshaler.js';
import { isWildcard } from './names.js';
import { headersOf, type Readable } from './records.js';

/** The sender picks the reply subject, so it must not be one on which the server takes orders. */
export function canAnswer(subject: string | undefined): subject is string {
  return !!subject && !subject.startsWith('$') && !isWildcard(subject);
}

/**
 * A reply for a plain client: the payload and the metadata, with no id. A key that has the value it
 * had in the request goes back as it came, with all its repeats.
 */
export function replyContent({ metadata, payload }: Message, request: Readable): NatsContent {
  const asked = (headersOf(request) ?? []).filter(([name]) => !isServerHeader(name));
  const lastValues = new Map(asked);
  const isEchoed = (name: string): boolean => lastValues.get(name) === metadata[name];
  const fresh = emptyMetadata();
  for (const name in metadata) if (!isEchoed(name)) fresh[name] = metadata[name] as string;
  const [_id, ...added] = toHeaders(sealMessage('reply', fresh, payload), HEADER_RULES);
  const headers: Header[] = [...asked.filter(([name]) => isEchoed(name)), ...added];
  return { headers, data: payload };
}
