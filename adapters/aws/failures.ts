import { scrubbed } from '../../src/core/adapter/client-error.js';
import { TransportError, toError } from '../../src/core/errors.js';
import type { Clients } from './clients.js';

/** "Not now": the call did nothing, and may work later. */
const BUSY = /Throttl|RequestLimitExceeded|ServiceUnavailable|ConcurrentAccess/;
const BAD_CREDENTIALS = /Signature|ClientTokenId|UnrecognizedClient|ExpiredToken|InvalidSecurity/;
const NEVER_CONNECTED =
  /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|EHOSTUNREACH|ENETUNREACH|EPROTO)$|CERT|SSL|TLS|SIGNATURE/;

interface SdkError extends Error {
  readonly code?: unknown;
  readonly $metadata?: { httpStatusCode?: number; attempts?: number; clockSkewCorrected?: boolean };
}

/** What went wrong with a call, as an error that is safe to log. */
export function callFailure(thrown: unknown, { address, secrets }: Clients): TransportError {
  const error: SdkError = toError(thrown);
  const { httpStatusCode: status = 0, attempts = 1, clockSkewCorrected } = error.$metadata ?? {};
  const cause = scrubbed(error, secrets);
  // A parser quotes the answer, and a bad signature the request with its session token.
  const text = error.name === 'SyntaxError' ? 'the answer is not from SQS or SNS' : cause.message;
  cause.message = text.split('\n', 1)[0] as string;
  cause.stack = `${cause.name}: ${cause.message}`;

  if (error.name === 'CredentialsProviderError') {
    const message = `No credentials for AWS at ${address}: ${cause.message}`;
    return new TransportError('BROKER_REFUSED', message, { cause });
  }
  const isBusy = BUSY.test(error.name) || status === 429 || status === 503 || clockSkewCorrected;
  if (status >= 300 && status < 500 && !isBusy) {
    const hint = BAD_CREDENTIALS.test(error.name) ? ' Check the access key and its secret.' : '';
    const message = `AWS at ${address} refused: ${cause.name}: ${cause.message}${hint}`;
    return new TransportError('BROKER_REFUSED', message, { cause });
  }
  // The user's own client may have tried before, and got through then.
  if (attempts === 1 && (isBusy || NEVER_CONNECTED.test(String(error.code)))) {
    const message = `Cannot reach AWS at ${address}: ${cause.message}`;
    return new TransportError('BROKER_UNREACHABLE', message, { cause });
  }
  const message = `No clear answer from AWS at ${address}: ${cause.message}`;
  return new TransportError('OUTCOME_UNKNOWN', message, { cause });
}

/** What AWS says of an entry that failed inside a batch that succeeded. */
export interface FailedEntry {
  readonly Id: string | undefined;
  readonly Code: string | undefined;
  readonly SenderFault: boolean | undefined;
  readonly Message?: string;
}

/** The error for one entry of a batch. With no report, AWS left the entry out of its answer. */
export function entryFailure(report: FailedEntry | undefined): TransportError {
  const { Code: name = 'NoResult', Message = 'no reason was given', SenderFault } = report ?? {};
  const cause = Object.assign(new Error(Message), { name });
  const verdict = SenderFault ? 'BROKER_REFUSED' : 'OUTCOME_UNKNOWN';
  const code = BUSY.test(name) ? 'BROKER_UNREACHABLE' : verdict;
  return new TransportError(code, `AWS failed an entry: ${name}: ${Message}`, { cause });
}

/** Whether AWS answered with an error whose name matches. */
export function isNamed(error: unknown, pattern: RegExp): boolean {
  return error instanceof TransportError && pattern.test(toError(error.cause).name);
}

export const isBusy = (error: unknown): boolean => isNamed(error, BUSY);

export const isDenied = (error: unknown): boolean =>
  isNamed(error, /^(AccessDenied|AuthorizationError)/);

export const isMissing = (error: unknown): boolean =>
  isNamed(error, /QueueDoesNotExist|NonExistentQueue|^NotFound/);

export const isRefusal = (error: unknown): boolean =>
  error instanceof TransportError && error.code === 'BROKER_REFUSED';

/** For `catch`, on a call that comes before sending: no message is in doubt yet. */
export function beforeSending(error: unknown): never {
  if (!(error instanceof TransportError && error.code === 'OUTCOME_UNKNOWN')) throw error;
  throw new TransportError('BROKER_UNREACHABLE', error.message, { cause: error.cause });
}

/** For `catch`: an object that does not exist gives `undefined`. */
export function unlessMissing(error: unknown): undefined {
  if (!isMissing(error)) throw error;
}
