import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import type { Broker, BrokerKind } from '../scripts/brokers/broker.js';
import { postgres } from '../scripts/brokers/postgres.js';
import { redis, startRedis } from '../scripts/brokers/redis.js';
import { IN_FLIGHT, type Rates } from './workload.js';

/** Two contenders, by their files in contenders/, and the server that they run on. */
interface Suite {
  readonly millrace: string;
  readonly raw: string;
  readonly kind: BrokerKind;
  readonly start: (dir: string) => Promise<Broker>;
  readonly messages: number;
}

type Round = Readonly<Record<'millrace' | 'raw', Rates>>;

const onPostgres = { kind: postgres, start: postgres.start, messages: 50_000 };
const SUITES: Readonly<Record<string, Suite>> = {
  redis: {
    millrace: 'millrace',
    raw: 'ioredis',
    kind: redis,
    start: (dir) => startRedis(dir, ['save ""']),
    messages: 200_000,
  },
  postgres: { ...onPostgres, millrace: 'millrace', raw: 'pg' },
  outbox: { ...onPostgres, millrace: 'millrace-outbox', raw: 'pg-outbox' },
};

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { messages: { type: 'string' }, rounds: { type: 'string', default: '5' } },
});
const suite = SUITES[positionals[0] ?? 'redis'] as Suite;
if (!suite) throw new Error(`The suites are: ${Object.keys(SUITES).join(', ')}`);
const [messages, roundCount] = [Number(values.messages ?? suite.messages), Number(values.rounds)];
if (![messages, roundCount].every((value) => Number.isInteger(value) && value > 0)) {
  throw new Error('--messages and --rounds must be whole numbers of 1 or more');
}
if (!suite.kind.isInstalled())
  throw new Error(`Run: npm run brokers -- install ${suite.kind.name}`);

/** Each measurement has a new process and a new, empty server. */
async function measure(side: keyof Round): Promise<Rates> {
  const name = suite[side];
  const dir = mkdtempSync(join(tmpdir(), 'millrace-bench-'));
  const server = await suite.start(dir);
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
  const ratios = rounds.map(({ millrace, raw }) => millrace[work] / raw[work]);
  const rounded = (ratio: number): number => Number(ratio.toFixed(2));
  return {
    'Millrace msg/s': rate('millrace'),
    [`${suite.raw} msg/s`]: rate('raw'),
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
      ? { millrace: await measure('millrace'), raw: await measure('raw') }
      : { raw: await measure('raw'), millrace: await measure('millrace') },
  );
}
console.table({ publish: summary(rounds, 'publish'), consume: summary(rounds, 'consume') });
