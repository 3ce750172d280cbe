import { createHash } from 'node:crypto';

export const DEFAULT_SCHEMA = 'millrace';

/** A name as an SQL identifier. */
export function identifier(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

/** Text as an SQL string, whatever `standard_conforming_strings` is. */
export function literal(text: string): string {
  const quoted = `'${text.replaceAll("'", "''")}'`;
  return text.includes('\\') ? `E${quoted.replaceAll('\\', '\\\\')}` : quoted;
}

/** Fixed for good, since replicas of different versions must agree on it. Fits in 63 bytes. */
export function channelName(quotedSchema: string, purpose: string): string {
  return `millrace_${digest(quotedSchema, purpose).toString('hex', 0, 16)}`;
}

/** The advisory lock under which a schema is changed. Fixed for good. */
export function migrationLock(quotedSchema: string): bigint {
  return digest(quotedSchema, 'migrations').readBigUInt64BE() >> 1n;
}

function digest(quotedSchema: string, purpose: string): Buffer {
  return createHash('sha256').update(`${quotedSchema}\0${purpose}`).digest();
}
