/** The key of a topic's stream. Keys are a stored format: these recipes never change. */
export function streamKey(prefix: string, topic: string, transient: boolean): string {
  return transient ? `${prefix}millrace:transient:${topic}` : prefix + topic;
}

/** The key of a group's waiting retries. */
export function retryKey(prefix: string, stream: string, group: string): string {
  return beside(stream, `${prefix}millrace:retry:`, `:${encodeURIComponent(group)}`);
}

/** The key of the stream that holds the messages for one group alone. */
export function directKey(prefix: string, stream: string, group: string): string {
  return beside(stream, `${prefix}millrace:direct:1:`, `:${encodeURIComponent(group)}`);
}

/** The key of a topic's delayed messages. */
export function delayedKey(prefix: string, stream: string): string {
  return beside(stream, `${prefix}millrace:delayed:1:`);
}

/** The key of the ids that went to a topic as `unique`. */
export function uniqueKey(prefix: string, stream: string): string {
  return beside(stream, `${prefix}millrace:unique:1:`);
}

/** Whether a prefix leaves a stream and its other keys in one slot. A stray opening brace does not. */
export function suitsCluster(prefix: string): boolean {
  return !prefix.includes('{') || hashTag(prefix) !== undefined;
}

/** A key in the same cluster slot as the stream. */
function beside(stream: string, head: string, tail = ''): string {
  if (!stream.includes('}')) return `${head}{${stream}}${tail}`;
  // A key with a closing brace cannot be a tag, since the brace would cut it short.
  return `${head}{${hashTag(stream) ?? lowestNumberIn(slotOf(stream))}}${tail}:${stream}`;
}

function hashTag(key: string): string | undefined {
  return /^[^{]*\{([^}]+)\}/.exec(key)?.[1];
}

const lowestNumbers = new Map<number, number>();

/** Every slot has one below 110,000. The search is too slow to repeat for each publish. */
function lowestNumberIn(slot: number): number {
  let number = lowestNumbers.get(slot) ?? 0;
  while (slotOf(String(number)) !== slot) number++;
  lowestNumbers.set(slot, number);
  return number;
}

/** The slot of a key with no hash tag: the low 14 bits of its CRC-16/XMODEM. */
function slotOf(key: string): number {
  let crc = 0;
  for (const byte of Buffer.from(key)) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = ((crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0)) & 0xffff;
  }
  return crc & 0x3fff;
}
