// Runs the SNS and SQS emulator. Its own launcher would listen on every address.
import { buildApp } from 'fauxqs';

await buildApp({ logger: false }).listen({ host: '127.0.0.1', port: Number(process.argv[2]) });
