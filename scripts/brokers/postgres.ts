import { execFile, execFileSync } from 'node:child_process';
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import type { Broker, BrokerKind } from './broker.js';
import { freePort, Server } from './server.js';
import { aptInstall, findProgram } from './system.js';

const DEBIAN_HOME = '/usr/lib/postgresql';
/** Stops at once and takes its children along, which SIGKILL would leave behind. */
const IMMEDIATE_SHUTDOWN = 'SIGQUIT';

const run = promisify(execFile);

function program(name: string): string | undefined {
  const versions = existsSync(DEBIAN_HOME) ? readdirSync(DEBIAN_HOME) : [];
  versions.sort((a, b) => Number(b) - Number(a));
  return findProgram(name, ...versions.map((version) => join(DEBIAN_HOME, version, 'bin')));
}

/** PostgreSQL refuses to run as root. */
function account(): { uid: number; gid: number } | undefined {
  if (process.getuid?.() !== 0) return undefined;
  const id = (flag: string): number => Number(execFileSync('id', [flag, 'postgres']));
  return { uid: id('-u'), gid: id('-g') };
}

async function start(dir: string): Promise<Broker> {
  const user = account();
  // Another account may not be able to reach the checkout.
  const data = mkdtempSync(join(user ? tmpdir() : dir, 'millrace-postgres-'));
  if (user) chownSync(data, user.uid, user.gid);
  const init = ['-D', data, '-U', 'postgres', '-A', 'trust', '-E', 'UTF8', '--no-locale', '-N'];
  await run(program('initdb') as string, init, { ...user, cwd: data });

  const port = String(await freePort());
  const server = new Server({
    ...user,
    command: program('postgres') as string,
    args: ['-D', data, '-h', '127.0.0.1', '-p', port, '-k', ''],
    cwd: data,
    log: join(dir, 'postgres.log'),
    isReady: () =>
      run(program('pg_isready') as string, ['-h', '127.0.0.1', '-p', port]).then(() => true),
  });
  await server.start();
  return {
    url: `postgres://postgres@127.0.0.1:${port}/postgres`,
    restart: () => server.stop(IMMEDIATE_SHUTDOWN).then(() => server.start()),
    async stop() {
      await server.stop(IMMEDIATE_SHUTDOWN);
      rmSync(data, { recursive: true, force: true });
    },
  };
}

export const postgres: BrokerKind = {
  name: 'postgres',
  isInstalled: () => program('initdb') !== undefined,
  install: async () => aptInstall('postgresql'),
  start,
};
