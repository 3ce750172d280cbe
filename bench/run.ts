import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { redis, startRedis } from '../scripts/brokers/redis.js';
import { IN_FLIGHT, type Rates } from './workload.js';

type Round = Readonly<Record<'millrace' | 'ioredis', Rates>>;

const { values } = parseArgs({
  options: {
    messages: { type: 'string', default: '200000' },
    rounds: { type: 'string', default: '5' },
  },
});
const [messages, roundCount] = [Number(values.messages), Number(values.rounds)];
if (![messages, roundCount].every((value) => Number.isInteger(value) && value > 0)) {
  throw new Error('--messages and --rounds must be whole numbers of 1 or more');
}
if (!redis.isInstalled()) throw new Error('Redis is missing: npm run brokers -- install redis');

/** Each measurement has a new process and a new, empty server that writes nothing to disk. */
async function measure(name: keyof Round): Promise<Rates> {
  const dir = mkdtempSync(join(tmpdir(), 'millrace-bench-'));
  const server = await startRedis(dir, ['save ""']);
  try {
    const child = fork(new URL('measure.ts', import.meta.url), [name, server.url, `${messages}`]);
    let rates: Rates | undefined;
    child.on('message', (message: Rates) => {
      rates = message;
    });
    await once(child, 'close');
    if (!rates) throw new Error(`${name} failed`);
    return rates;
  } finally {
    await server.stop();
    rmSync(dir, { recursive: true, force: true });
  }
}

function median(numbers: readonly number[]): number {
  const sorted = numbers.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] as number) + (sorted[Math.ceil(middle)] as number)) / 2;
}

function summary(rounds: readonly Round[], work: keyof Rates): object {
  const rate = (name: keyof Round): number =>
    Math.round(median(rounds.map((round) => round[name][work])));
  const ratios = rounds.map(({ millrace, ioredis }) => millrace[work] / ioredis[work]);
  const rounded = (ratio: number): number => Number(ratio.toFixed(2));
  return {
    'Millrace msg/s': rate('millrace'),
    'ioredis msg/s': rate('ioredis'),
    'median ratio': rounded(median(ratios)),
    lowest: rounded(Math.min(...ratios)),
    highest: rounded(Math.max(...ratios)),
  };
}

console.log(`${messages} orders of 200 bytes, ${IN_FLIGHT} in flight, ${roundCount} rounds`);
console.log(`Node ${process.version}, ${cpus().length} × ${cpus()[0]?.model}`);
const rounds: Round[] = [];
for (let index = 0; index < roundCount; index++) {
  // They take turns at going first, so that a machine that drifts favours neither.
  rounds.push(
    index % 2 === 0
      ? { millrace: await measure('millrace'), ioredis: await measure('ioredis') }
      : { ioredis: await measure('ioredis'), millrace: await measure('millrace') },
  );
}
console.table({ publish: summary(rounds, 'publish'), consume: summary(rounds, 'consume') });
