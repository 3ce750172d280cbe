import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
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

/** Servers that work together. */
export interface RedisGroup {
  readonly url: string;
  readonly nodes: readonly RedisBroker[];
  stop(): Promise<void>;
}

/** Starts a Cluster of three masters. */
export async function startRedisCluster(dir: string): Promise<RedisGroup> {
  const nodes: RedisBroker[] = [];
  for (const slots of [
    [0, 5460],
    [5461, 10_922],
    [10_923, 16_383],
  ]) {
    const bus = await freePort();
    const config = [...DURABLE, 'cluster-enabled yes', `cluster-port ${bus}`];
    const node = await startRedis(join(dir, `node-${nodes.length}`), config);
    await ask(node, 'CLUSTER', 'ADDSLOTSRANGE', ...slots);
    await ask(node, 'CLUSTER', 'SET-CONFIG-EPOCH', nodes.length + 1);
    for (const other of nodes) await ask(other, 'CLUSTER', 'MEET', '127.0.0.1', node.port, bus);
    nodes.push(node);
  }
  for (const node of nodes) await untilSays(node, /cluster_state:ok/, 'CLUSTER', 'INFO');
  return groupOf(nodes, `redis://${nodes.map(({ port }) => `127.0.0.1:${port}`)}?cluster=true`);
}

/** Starts a master named `main`, its replica and one sentinel: the nodes, in that order. */
export async function startRedisSentinel(dir: string): Promise<RedisGroup> {
  const config = ['save ""', 'repl-diskless-sync-delay 0'];
  const master = await startRedis(join(dir, 'master'), config);
  const follow = `replicaof 127.0.0.1 ${master.port}`;
  const replica = await startRedis(join(dir, 'replica'), [...config, follow]);
  await untilSays(replica, /master_link_status:up/, 'INFO', 'replication');
  const watch = [
    `sentinel monitor main 127.0.0.1 ${master.port} 1`,
    'sentinel down-after-milliseconds main 1500',
    'sentinel failover-timeout main 10000',
  ];
  const sentinel = await startRedis(join(dir, 'sentinel'), watch, '--sentinel');
  await untilSays(sentinel, /master-link-status\s+ok/, 'SENTINEL', 'REPLICAS', 'main');
  return groupOf([master, replica, sentinel], `${sentinel.url}?sentinel=main`);
}

function groupOf(nodes: readonly RedisBroker[], url: string): RedisGroup {
  return { url, nodes, stop: async () => void (await Promise.all(nodes.map((n) => n.stop()))) };
}

async function ask({ url }: RedisBroker, ...command: (string | number)[]): Promise<string> {
  const args = ['-u', url, ...command.map(String)];
  return (await promisify(execFile)('redis-cli', args, { timeout: 30_000 })).stdout;
}

async function untilSays(node: RedisBroker, wanted: RegExp, ...command: string[]): Promise<void> {
  const deadline = Date.now() + 60_000;
  while (!wanted.test(await ask(node, ...command))) {
    if (Date.now() > deadline) throw new Error(`${command.join(' ')} never said ${wanted}`);
    await setTimeout(100);
  }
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
