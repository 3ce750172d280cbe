import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import type { Broker, BrokerKind } from './broker.js';
import { freePort, Server } from './server.js';
import { aptInstall, findProgram } from './system.js';

/** Every confirmed write survives a kill. */
const DURABLE = ['appendonly yes', 'appendfsync always'];

/** A running Redis server. */
export interface RedisBroker extends Broker {
  readonly port: number;
  readonly server: Server;
}

/** Starts one server, or a sentinel, with these lines in its configuration. */
export async function startRedis(
  dir: string,
  config: readonly string[] = DURABLE,
  ...flags: string[]
): Promise<RedisBroker> {
  const port = await freePort();
  const file = join(dir, 'redis.conf');
  mkdirSync(dir, { recursive: true });
  writeFileSync(file, ['bind 127.0.0.1', `port ${port}`, ...config, ''].join('\n'));
  const server = new Server({
    command: 'redis-server',
    args: [file, ...flags],
    cwd: dir,
    log: join(dir, 'redis.log'),
    isReady: () => answersPing(port),
  });
  await server.start();
  const url = `redis://127.0.0.1:${port}`;
  return { url, port, server, restart: () => server.restart(), stop: () => server.stop() };
}

async function answersPing(port: number): Promise<boolean> {
  const socket = connect(port, '127.0.0.1');
  try {
    socket.write('PING\r\n');
    const [reply] = await once(socket, 'data', { signal: AbortSignal.timeout(1000) });
    return !String(reply).startsWith('-LOADING');
  } finally {
    socket.destroy();
  }
}

export const redis: BrokerKind<RedisBroker> = {
  name: 'redis',
  isInstalled: () => findProgram('redis-server') !== undefined,
  install: async () => aptInstall('redis-server'),
  start: (dir) => startRedis(dir),
};
