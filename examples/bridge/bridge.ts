// Fans several topics of one broker in to one topic of another:
//   npx tsx examples/bridge/bridge.ts <from URL> <to URL> <to topic> <from topic>…
import { once } from 'node:events';
import { connect, Router } from 'millrace';

const [fromUrl, toUrl, publishTopic, ...topics] = process.argv.slice(2);
if (!fromUrl || !toUrl || !publishTopic || topics.length === 0) {
  console.error('Usage: bridge.ts <from URL> <to URL> <to topic> <from topic>…');
  process.exit(2);
}
const [from, to] = [await connect(fromUrl), await connect(toUrl)];

// With no middleware, a message is tried until the other broker confirms it, and only then acked.
const router = new Router();
router.addHandler({
  name: 'bridge',
  subscriber: from,
  topic: topics,
  group: `bridge.${publishTopic}`,
  publisher: to,
  publishTopic,
  handler: (message) => [message],
});

const signalled = Promise.race([once(process, 'SIGTERM'), once(process, 'SIGINT')]);
await router.start();
console.log('bridging');
await signalled;
await router.stop();
await Promise.all([from.close(), to.close()]);
