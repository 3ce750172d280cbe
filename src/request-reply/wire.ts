import { CommandFailedError, RejectedError, reasonOf } from '../core/errors.js';
import { ulid } from '../core/ids.js';
import { emptyMetadata, type Message, type Metadata, sealMessage } from '../core/message.js';
import type { AddressedMessage } from '../core/router/handler.js';
import type { PublishOptions } from '../core/transport.js';

/** The metadata of requests and replies. The `_watermill` keys mean what they do in Go. */
export const ReplyKeys = {
  operationId: '_watermill_requestreply_op_id',
  hasError: '_watermill_requestreply_has_error',
  error: '_watermill_requestreply_error',
  replyTo: 'reply_to',
  /** When the caller gives up, in milliseconds since the epoch. */
  deadline: '_millrace_deadline',
  /** The code of a `RejectedError`. */
  rejection: '_millrace_rejection',
} as const;

/** Queries and replies take each broker's temporary path. */
export const TRANSIENT: PublishOptions = Object.freeze({ transient: true });

const INBOX = /^millrace\.reply\.[0-9A-HJKMNP-TV-Z]{26}$/;

/** Who waits for the outcome of a message. */
export interface Caller {
  readonly inbox: string;
  readonly operationId: string;
}

/** The topic for one requester's replies. */
export function newInbox(): string {
  return `millrace.reply.${ulid()}`;
}

/** Whether the sender asked for a reply, whether or not it said where. */
export function isRequest({ metadata }: Message): boolean {
  return metadata[ReplyKeys.operationId] !== undefined;
}

/** Who sent a request. Only an inbox counts, so that no sender can aim a reply at another topic. */
export function callerOf({ metadata }: Message): Caller | undefined {
  const operationId = metadata[ReplyKeys.operationId];
  if (operationId === undefined) return undefined;
  const inbox = metadata[ReplyKeys.replyTo] ?? '';
  return INBOX.test(inbox) ? { inbox, operationId } : undefined;
}

/** Whether the sender set a deadline that has passed, by this machine's clock. */
export function isOverdue({ metadata }: Message): boolean {
  return Date.now() > Number(metadata[ReplyKeys.deadline]);
}

/** The reply that carries a result. Go reads `{}` as no result. */
export function resultReply(
  caller: Caller,
  id = ulid(),
  payload: Uint8Array = Buffer.from('{}'),
  metadata?: Metadata,
): AddressedMessage {
  return reply(caller, id, payload, { ...metadata, [ReplyKeys.hasError]: '0' });
}

/** The reply that carries a failure. Go decodes its payload too, and `null` fits any type. */
export function errorReply(caller: Caller, error: Error): AddressedMessage {
  return reply(caller, ulid(), Buffer.from('null'), {
    [ReplyKeys.hasError]: '1',
    [ReplyKeys.error]: reasonOf(error),
    ...(error instanceof RejectedError && {
      [ReplyKeys.rejection]: String(error.code).toWellFormed(),
    }),
  });
}

/** The error that a reply stands for, if it is one. */
export function errorIn({ metadata }: Message, name: string): Error | undefined {
  if (metadata[ReplyKeys.hasError] !== '1') return undefined;
  const reason = metadata[ReplyKeys.error] ?? 'no reason was given';
  const code = metadata[ReplyKeys.rejection];
  if (code !== undefined) return new RejectedError(code, reason);
  return new CommandFailedError(`"${name}" failed: ${reason}`);
}

function reply(caller: Caller, id: string, payload: Uint8Array, own: Metadata): AddressedMessage {
  const metadata = Object.assign(emptyMetadata(), own);
  metadata[ReplyKeys.operationId] = caller.operationId;
  return { topic: caller.inbox, message: sealMessage(id, metadata, payload), options: TRANSIENT };
}
