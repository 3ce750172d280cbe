// Measures one contender in a process of its own, and sends its rates to the parent.
import { randomUUID } from 'node:crypto';
import type { Open, Rates } from './workload.js';

const [name, url = '', countText] = process.argv.slice(2);
const count = Number(countText);
const { open }: { open: Open } = await import(`./contenders/${name}.js`);

async function measure(messages: number): Promise<Rates> {
  const contender = await open(url, `bench-${randomUUID()}`);
  const rateOf = async (work: () => Promise<void>): Promise<number> => {
    const startedAt = performance.now();
    await work();
    return (messages * 1000) / (performance.now() - startedAt);
  };
  const times = new Uint8Array(messages);
  const publish = await rateOf(() => contender.publish(messages));
  const consume = await rateOf(() =>
    contender.consume(messages, ({ id }) => {
      const index = Number(id.slice(2));
      times[index] = (times[index] as number) + 1;
    }),
  );
  const wrong = times.filter((handled) => handled !== 1).length;
  if (wrong > 0) throw new Error(`${name} did not handle ${wrong} orders exactly once`);
  return { publish, consume };
}

// The first pass only warms up the compiler.
await measure(Math.ceil(count / 5));
process.send?.(await measure(count), () => process.exit(0));
