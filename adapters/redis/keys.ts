/** The key of a topic's stream. Keys are a stored format: these recipes never change. */
export function streamKey(prefix: string, topic: string, transient: boolean): string {
  return transient ? `${prefix}millrace:transient:${topic}` : prefix + topic;
}

/** The key of a group's waiting retries, in the same cluster slot as its stream. */
export function retryKey(prefix: string, stream: string, group: string): string {
  const head = `${prefix}millrace:retry:`;
  const tag = /^[^{]*\{([^}]+)\}/.exec(stream)?.[1];
  const name = encodeURIComponent(group);
  return tag === undefined ? `${head}{${stream}}:${name}` : `${head}{${tag}}:${name}:${stream}`;
}
