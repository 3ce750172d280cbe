import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { until } from './helpers.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** Runs one of the project's TypeScript files as a process, which is killed after the test. */
export function runScript(path, { args = [], env = {} } = {}) {
  const child = spawn(process.execPath, ['--import', 'tsx', path, ...args], {
    cwd: ROOT,
    env: { ...process.env, ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  const lines: string[] = [];
  const errors: string[] = [];
  createInterface(child.stdout).on('line', (line) => lines.push(line));
  createInterface(child.stderr).on('line', (line) => errors.push(line));
  let hasEnded = false;
  const ended = once(child, 'close').then(([code, signal]) => {
    hasEnded = true;
    return signal ?? code;
  });
  const kill = (signal) => {
    child.kill(signal);
    return ended;
  };
  onTestFinished(async () => void (await kill('SIGKILL')));

  /** Waits for a line of standard output, and gives the match. */
  async function printed(pattern) {
    const find = () => lines.map((line) => pattern.exec(line)).find(Boolean);
    await until(() => find() || hasEnded, 90_000);
    const match = find();
    if (!match) throw new Error(`${path} ended without printing ${pattern}:\n${errors.join('\n')}`);
    return match;
  }
  return { lines, errors, ended, kill, printed };
}
