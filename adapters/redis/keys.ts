/** The key of a topic's stream. Keys are a stored format: these recipes never change. */
export function streamKey(prefix: string, topic: string, transient: boolean): string {
  return transient ? `${prefix}millrace:transient:${topic}` : prefix + topic;
}

/** The key of a group's waiting retries, in the same cluster slot as its stream. */
export function retryKey(prefix: string, stream: string, group: string): string {
  const head = `${prefix}millrace:retry:`;
  const name = encodeURIComponent(group);
  if (!stream.includes('}')) return `${head}{${stream}}:${name}`;
  // A key with a closing brace cannot be a tag, since the brace would cut it short.
  return `${head}{${hashTag(stream) ?? lowestNumberIn(slotOf(stream))}}:${name}:${stream}`;
}

/** Whether a prefix leaves a stream and its retry keys in one slot. A stray opening brace does not. */
export function suitsCluster(prefix: string): boolean {
  return !prefix.includes('{') || hashTag(prefix) !== undefined;
}

function hashTag(key: string): string | undefined {
  return /^[^{]*\{([^}]+)\}/.exec(key)?.[1];
}

/** Every slot has one below 110,000. */
function lowestNumberIn(slot: number): number {
  let number = 0;
  while (slotOf(String(number)) !== slot) number++;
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
