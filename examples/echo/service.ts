// Answers any NATS request under `echo.` with its own payload and headers. Replicas share the load.
import { bytes, createMessage, createService, query } from 'millrace';

const Echo = query('echo', bytes(), { reply: bytes(), topic: 'echo.>' });

const app = createService({
  name: 'echo',
  transport: process.env.MILLRACE_URL || 'nats://127.0.0.1',
});

app.handle(
  Echo,
  (payload, ctx) => {
    console.log(`${ctx.publishedTo}: ${payload.length} bytes`);
    return payload;
  },
  { onReply: (reply, { metadata }) => createMessage(reply.payload, { metadata }) },
);

await app.start();
console.log('echo ready');
await app.run();
