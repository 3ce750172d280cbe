// A caller that knows nothing of Millrace. Its arguments: [subject] [payload] [Name:value]...
import { connect, headers } from '@nats-io/transport-node';

const [subject = 'echo.hello', payload = 'Hello', ...fields] = process.argv.slice(2);
const sent = headers();
for (const field of fields) {
  const [name = '', ...value] = field.split(':');
  sent.append(name, value.join(':'));
}

const nc = await connect({ servers: process.env.MILLRACE_URL || 'nats://127.0.0.1' });
try {
  const reply = await nc.request(subject, payload, { headers: sent, timeout: 10_000 });
  for (const [name, values] of reply.headers ?? []) {
    for (const value of values) console.log(`${name}: ${value}`);
  }
  console.log(reply.string());
} finally {
  await nc.close();
}
