import { type ChildProcess, type SpawnOptions, spawn } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { closeSync, mkdirSync, openSync, readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { dirname } from 'node:path';
import { setTimeout } from 'node:timers/promises';

const START_TIMEOUT = 120_000;
const running = new Set<ChildProcess>();
const handedOut = new Set<number>();

process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL');
});

/** A free loopback port, below the range that outgoing connections take theirs from. */
export async function freePort(): Promise<number> {
  for (;;) {
    const port = randomInt(12_000, 32_000);
    if (handedOut.has(port)) continue;
    handedOut.add(port);
    const probe = createServer().listen(port, '127.0.0.1');
    const isFree = await once(probe, 'listening').then(
      () => true,
      () => false,
    );
    await new Promise((resolve) => probe.close(resolve));
    if (isFree) return port;
  }
}

/** Whether something accepts connections on a loopback port. */
export async function isListening(port: number): Promise<boolean> {
  const socket = connect(port, '127.0.0.1');
  const connected = await once(socket, 'connect').then(
    () => true,
    () => false,
  );
  socket.destroy();
  return connected;
}

/** How a server's process is run. */
export interface ServerOptions extends Pick<SpawnOptions, 'cwd' | 'env' | 'uid' | 'gid'> {
  readonly command: string;
  readonly args: readonly string[];
  /** The file that takes its output. */
  readonly log: string;
  isReady(): Promise<boolean>;
}

/** A server's process, which can be killed and started again. It does not outlive this process. */
export class Server {
  readonly #options: ServerOptions;
  #child: ChildProcess | undefined;

  constructor(options: ServerOptions) {
    this.#options = options;
  }

  async start(): Promise<void> {
    const { command, args, log, isReady, ...options } = this.#options;
    mkdirSync(dirname(log), { recursive: true });
    const output = openSync(log, 'a');
    const child = spawn(command, args, { ...options, stdio: ['ignore', output, output] });
    closeSync(output);
    await once(child, 'spawn');
    this.#child = child;
    running.add(child);
    child.once('exit', () => running.delete(child));

    const deadline = Date.now() + START_TIMEOUT;
    while (!(await isReady().catch(() => false))) {
      if (!running.has(child) || Date.now() > deadline) {
        await this.stop();
        throw new Error(`${command} did not start:\n${readFileSync(log, 'utf8').slice(-2000)}`);
      }
      await setTimeout(25);
    }
  }

  async stop(signal: NodeJS.Signals = 'SIGKILL'): Promise<void> {
    const child = this.#child;
    if (!child || !running.has(child)) return;
    child.kill(signal);
    await once(child, 'exit');
  }

  async restart(): Promise<void> {
    await this.stop();
    await this.start();
  }
}
