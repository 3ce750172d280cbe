import type { TopicPartition } from './driver.js';

/** Kafka's requests list partitions under their topic. */
export function byTopic<Item extends TopicPartition, Entry>(
  items: readonly Item[],
  toEntry: (item: Item) => Entry,
): { topic: string; partitions: Entry[] }[] {
  const topics = new Map<string, Entry[]>();
  for (const item of items) {
    const partitions = topics.get(item.topic) ?? [];
    partitions.push(toEntry(item));
    topics.set(item.topic, partitions);
  }
  return [...topics].map(([topic, partitions]) => ({ topic, partitions }));
}
