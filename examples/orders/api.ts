import { once } from 'node:events';
import { createService } from 'millrace';
import { serveApi } from './http.js';

const app = createService({ name: 'orders-api' });
await app.start();
const api = await serveApi(app, Number(process.env.PORT ?? 3000));
console.log(`listening on ${api.url}`);

await Promise.race([once(process, 'SIGTERM'), once(process, 'SIGINT')]);
// The requests under way still need the service, so it stops last.
await api.close();
await app.stop();
