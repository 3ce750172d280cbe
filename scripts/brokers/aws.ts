import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Broker, BrokerKind } from './broker.js';
import { freePort, isListening, Server } from './server.js';
import { runCommand } from './system.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** The emulator takes any keys. Having some keeps the SDK from looking for real ones. */
export const DUMMY_KEYS = { accessKeyId: 'millrace', secretAccessKey: 'not-a-real-secret' };
export const REGION = 'us-east-1';

/** A running emulator of SNS and SQS. It keeps all in memory, so a restart empties it. */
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
  return { url, endpoint, server, restart: () => server.restart(), stop: () => server.stop() };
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
