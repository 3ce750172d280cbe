import { AsyncLocalStorage } from 'node:async_hooks';
import { Keys, type Message, type Metadata } from './message.js';

const PASSED_ON = [Keys.requestId, Keys.traceparent, Keys.tracestate];

/** The metadata that anything published from the current asynchronous flow inherits. */
export const scope = new AsyncLocalStorage<Metadata>();

/** A message that carries no correlation id starts its own conversation. */
export function correlationIdOf(message: Message): string {
  return message.metadata[Keys.correlationId] || message.id;
}

/** What the messages caused by this one inherit from it. */
export function inheritanceOf(message: Message): Metadata {
  const inherited: Record<string, string> = {
    [Keys.correlationId]: correlationIdOf(message),
    [Keys.causationId]: message.id,
  };
  for (const key of PASSED_ON) {
    const value = message.metadata[key];
    if (value) inherited[key] = value;
  }
  return inherited;
}
