import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import type { Broker, BrokerKind } from './broker.js';
import { freePort, isListening, Server } from './server.js';
import { runCommand } from './system.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const RETURN_TIMEOUT = 60_000;

/** The emulator takes any keys. Having some keeps the SDK from looking for real ones. */
export const DUMMY_KEYS = { accessKeyId: 'millrace', secretAccessKey: 'not-a-real-secret' };
export const REGION = 'us-east-1';

/** A running emulator of SNS and SQS. It keeps all in memory, so its restart is only an outage. */
export interface AwsBroker extends Broker {
  readonly endpoint: string;
  readonly server: Server;
}

async function start(dir: string): Promise<AwsBroker> {
  const port = await freePort();
  const server = new Server({
    command: process.execPath,
    args: ['--import', 'tsx', 'scripts/brokers/aws-emulator.ts', String(port)],
    cwd: ROOT,
    env: { ...process.env, AWS_EC2_METADATA_DISABLED: 'true' },
    log: join(dir, 'aws.log'),
    isReady: () => isListening(port),
  });
  await server.start();
  const endpoint = `http://127.0.0.1:${port}`;
  const { accessKeyId, secretAccessKey } = DUMMY_KEYS;
  const url = `aws://${accessKeyId}:${secretAccessKey}@${REGION}?endpoint=${endpoint}`;
  return { url, endpoint, server, restart: () => interrupt(port), stop: () => server.stop() };
}

/** Has the emulator drop every connection and stop listening, and waits until it is back. */
async function interrupt(port: number): Promise<void> {
  const answer = await fetch(`http://127.0.0.1:${port}/_outage`, { method: 'POST' });
  if (!answer.ok)
    throw new Error(`The emulator answered ${answer.status} when asked for an outage`);
  const deadline = Date.now() + RETURN_TIMEOUT;
  while (!(await isListening(port))) {
    if (Date.now() > deadline) throw new Error('The emulator did not come back from its outage');
    await setTimeout(25);
  }
}

/** The emulator is fauxqs, a development dependency. */
export const aws: BrokerKind<AwsBroker> = {
  name: 'aws',
  isInstalled: () => existsSync(join(ROOT, 'node_modules/fauxqs')),
  async install() {
    if (!aws.isInstalled()) runCommand('npm', ['install', '--include=dev'], ROOT);
  },
  start,
};
