import { hash, randomFillSync } from 'node:crypto';

const CROCKFORD = Buffer.from('0123456789ABCDEFGHJKMNPQRSTVWXYZ');
const TIME_LENGTH = 10;
const LENGTH = 26;

// Asking the system for randomness per id would cost more than the rest of a publish.
const pool = Buffer.alloc(4096);
let used = pool.length;
const scratch = Buffer.alloc(LENGTH);
let scratchTime = -1;

/** A new ULID: the time in milliseconds, then 80 random bits. */
export function ulid(): string {
  const now = Date.now();
  if (now !== scratchTime) {
    scratchTime = now;
    for (let at = TIME_LENGTH - 1, rest = now; at >= 0; at--, rest = Math.floor(rest / 32)) {
      scratch[at] = CROCKFORD[rest % 32] as number;
    }
  }
  if (used === pool.length) {
    randomFillSync(pool);
    used = 0;
  }
  for (let at = TIME_LENGTH; at < LENGTH; at++) {
    scratch[at] = CROCKFORD[(pool[used++] as number) & 31] as number;
  }
  return scratch.toString('latin1');
}

/** A version 8 UUID that depends on `parts` alone. Receivers store it: the recipe is fixed. */
export function derivedId(...parts: (string | number)[]): string {
  const hex = hash('sha256', JSON.stringify(parts));
  const head = `${hex.slice(0, 8)}-${hex.slice(8, 12)}`;
  return `${head}-8${hex.slice(13, 16)}-8${hex.slice(17, 20)}-${hex.slice(20, 32)}`;
}
