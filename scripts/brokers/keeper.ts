// Runs one broker in the background for `npm run brokers -- up`, until it gets SIGTERM.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { KINDS } from './kinds.js';
import { freePort } from './server.js';

const [name, dir = ''] = process.argv.slice(2);
const kind = KINDS.find((each) => each.name === name);
if (!kind) throw new Error(`No broker is called ${name}`);

const terminated = once(process, 'SIGTERM');
const broker = await kind.start(dir);
const port = await freePort();
await once(createServer((socket) => socket.destroy()).listen(port, '127.0.0.1'), 'listening');
writeFileSync(join(dir, 'state.json'), JSON.stringify({ url: broker.url, pid: process.pid, port }));
process.disconnect();

await terminated;
await broker.stop();
process.exit(0);
