// Runs the SNS and SQS emulator. Its own launcher would listen on every address.
import { buildApp } from 'fauxqs';

const OUTAGE = 500;
const address = { host: '127.0.0.1', port: Number(process.argv[2]) };
const app = buildApp({ logger: false });

// A new process would have no data, so this one goes away for a moment instead.
app.post('/_outage', (_request, reply) => {
  reply.raw.once('finish', () => {
    app.server.close();
    app.server.closeAllConnections();
    setTimeout(() => app.server.listen(address), OUTAGE);
  });
  reply.code(204).send();
});

await app.listen(address);
