import { scrubbed } from '../../../src/core/adapter/client-error.js';
import { MillraceError, TransportError } from '../../../src/core/errors.js';
import { within } from '../../../src/core/time.js';
import type { Peer } from './driver.js';

/** SQLSTATEs that say "not now": the statement did nothing, and may work later. */
const PASSING = /^(40001|40P01|53...|55P03|57014|25006)$/;
/** SQLSTATEs with which a server or a pooler ends the connection. */
const ENDING = /^(08...|57P0.|25P03)$/;
/** A former primary after a failover. A new connection may find the new one. */
const READ_ONLY = '25006';
/** Messages of this class quote the value that was wrong. */
const BAD_DATA = /^22/;
/** PgBouncer has no SQLSTATE of its own for these, and pg none at all. */
const BAD_CREDENTIALS = /authentication failed|password must be a|no such user/i;
/** Node's codes for a certificate from an authority that it does not know. */
const UNTRUSTED = /SELF_SIGNED|^UNABLE_TO_(VERIFY|GET_ISSUER)/;

/** The SQLSTATE, if the error is an answer from the database. */
export function sqlState(thrown: unknown): string | undefined {
  const { code, severity } = (thrown ?? {}) as { code?: unknown; severity?: unknown };
  return typeof severity === 'string' && typeof code === 'string' ? code : undefined;
}

/** Whether the connection on which a statement failed like this is fit for more. */
export function leavesUsable(thrown: unknown): boolean {
  const state = sqlState(thrown);
  return state !== undefined && state !== READ_ONLY && !ENDING.test(state);
}

/** Rejects if the database takes longer. */
export function answered<T>(work: Promise<T>, timeout: number): Promise<T> {
  return within(timeout, work, () => {
    throw new Error(`no answer within ${Math.round(timeout)} ms`);
  });
}

/**
 * The error to give for a client's. Its `cause` has the SQLSTATE as `code`. `mayHaveCommitted` is
 * for a call that takes effect even if its answer is lost.
 */
export function classify(thrown: unknown, peer: Peer, mayHaveCommitted: boolean): MillraceError {
  if (thrown instanceof MillraceError) return thrown;
  const state = sqlState(thrown);
  const cause = scrubbed(state && BAD_DATA.test(state) ? unquoted(thrown) : thrown, peer.secrets);
  const isLogin = state?.startsWith('28') || BAD_CREDENTIALS.test(cause.message);
  const isLost = state === undefined || ENDING.test(state);
  if (isLogin || !(isLost || PASSING.test(state))) {
    const hint = isLogin ? '. Check the user name, the password and sslmode.' : '';
    const message = `${peer.name} refused: ${cause.message}${hint}`;
    return new TransportError('BROKER_REFUSED', message, { cause });
  }
  if (isLost && mayHaveCommitted) {
    return new TransportError('OUTCOME_UNKNOWN', `Lost ${peer.name}: ${cause.message}`, { cause });
  }
  const hint = UNTRUSTED.test(String((cause as { code?: unknown }).code))
    ? '. Name the authority that signed it with sslrootcert.'
    : '';
  const message = `Cannot reach ${peer.name}: ${cause.message}${hint}`;
  return new TransportError('BROKER_UNREACHABLE', message, { cause });
}

function unquoted(thrown: unknown): Error {
  const { name, message, code } = thrown as Error & { code: string };
  return Object.assign(new Error(message.replace(/["«»„“].*/s, '…')), { name, code });
}
