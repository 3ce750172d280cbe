// Connects as if @aws-sdk/client-sns were not installed, and then has to exit by itself.
import { register } from 'node:module';

const hooks = `export const resolve = (name, context, next) =>
  next(name === '@aws-sdk/client-sns' ? 'a-package-that-is-not-installed' : name, context);`;
register(`data:text/javascript,${encodeURIComponent(hooks)}`);

const { connect } = await import('../../../src/index.js');
const [awsUrl, sqsUrl, topic] = process.argv.slice(2);
await connect(awsUrl).catch((error) => console.log(error.message));
const transport = await connect(sqsUrl, { logger: false });
const subscription = await transport.subscribe(topic, () => {}, { group: 'g' });
console.log('live');
while (subscription.health().state === 'live') await new Promise((wake) => setTimeout(wake, 20));
await transport.close(500);
console.log('closed');
