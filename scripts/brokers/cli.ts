import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, openSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import type { BrokerKind } from './broker.js';
import { KINDS } from './kinds.js';
import { isListening } from './server.js';

const USAGE = `Usage: npm run brokers -- up|down|urls|install [name…]
Names: ${KINDS.map(({ name }) => name).join(' ')} (all by default)`;
const RUNNING =
  process.env.MILLRACE_BROKERS_DIR ??
  fileURLToPath(new URL('../../.brokers/running', import.meta.url));

/** What a keeper writes down about the broker that it runs. */
interface State {
  readonly url: string;
  readonly pid: number;
  /** The keeper listens here, which shows that the pid is still its own. */
  readonly port: number;
}

async function stateOf({ name }: BrokerKind): Promise<State | undefined> {
  try {
    const state: State = JSON.parse(readFileSync(join(RUNNING, name, 'state.json'), 'utf8'));
    return (await isListening(state.port)) ? state : undefined;
  } catch {
    return undefined;
  }
}

async function install(kind: BrokerKind): Promise<void> {
  if (kind.isInstalled()) return;
  console.error(`Installing ${kind.name}`);
  await kind.install();
}

async function up(kind: BrokerKind): Promise<void> {
  if (!(await stateOf(kind))) {
    await install(kind);
    const dir = join(RUNNING, kind.name);
    rmSync(dir, { recursive: true, force: true });
    mkdirSync(dir, { recursive: true });
    const log = join(dir, 'keeper.log');
    const output = openSync(log, 'a');
    const keeper: ChildProcess = fork(new URL('keeper.ts', import.meta.url), [kind.name, dir], {
      detached: true,
      stdio: ['ignore', output, output, 'ipc'],
    });
    await once(keeper, 'disconnect');
    keeper.unref();
    if (!(await stateOf(kind)))
      throw new Error(`${kind.name} did not start:\n${readFileSync(log)}`);
  }
  console.error(`${kind.name} is up: ${(await stateOf(kind))?.url}`);
}

async function down(kind: BrokerKind): Promise<void> {
  const state = await stateOf(kind);
  if (state) process.kill(state.pid, 'SIGTERM');
  while (await stateOf(kind)) await setTimeout(50);
  rmSync(join(RUNNING, kind.name), { recursive: true, force: true });
  if (state) console.error(`${kind.name} is down`);
}

async function urls(kinds: readonly BrokerKind[]): Promise<void> {
  const entries = await Promise.all(
    kinds.map(async (kind) => [kind.name, (await stateOf(kind))?.url]),
  );
  console.log(JSON.stringify(Object.fromEntries(entries), null, 2));
}

const [verb = '', ...names] = process.argv.slice(2);
const kinds = KINDS.filter(({ name }) => names.length === 0 || names.includes(name));
const action = new Map([
  ['up', up],
  ['down', down],
  ['install', install],
]).get(verb);

if (
  names.some((name) => !kinds.some((kind) => kind.name === name)) ||
  (!action && verb !== 'urls')
) {
  console.error(USAGE);
  process.exitCode = 2;
} else if (action) {
  for (const kind of kinds) {
    await action(kind).catch((error: Error) => {
      console.error(`${kind.name}: ${error.message}`);
      process.exitCode = 1;
    });
  }
} else {
  await urls(kinds);
}
