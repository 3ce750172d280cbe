import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { RejectedError, ReplyTimeoutError, type Service, ValidationError } from 'millrace';
import { OrderPlaced, RefundOrder } from './contracts.js';

const MAX_BODY_BYTES = 64 * 1024;

type Answer = [status: number, body: object];

/** Serves `POST /orders` and `POST /refunds` on loopback. */
export async function serveApi(
  app: Service,
  port: number,
): Promise<{ url: string; close(): Promise<void> }> {
  const server = createServer(async (request, response) => {
    const [status, body] = await route(app, request).catch(toAnswer);
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
  });
  await once(server.listen(port, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    close: () => server[Symbol.asyncDispose](),
  };
}

/** The contracts validate each body as it is sent. */
async function route(app: Service, request: IncomingMessage): Promise<Answer> {
  switch (`${request.method} ${request.url}`) {
    case 'POST /orders':
      await app.publish(OrderPlaced, JSON.parse(await readBody(request)));
      return [202, { accepted: true }];
    case 'POST /refunds':
      return [200, await app.request(RefundOrder, JSON.parse(await readBody(request)))];
    default:
      return [404, { error: 'Use POST /orders or POST /refunds' }];
  }
}

async function readBody(request: IncomingMessage): Promise<string> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request) {
    size += chunk.length;
    if (size <= MAX_BODY_BYTES) chunks.push(chunk);
  }
  if (size > MAX_BODY_BYTES) throw new ValidationError(`The body is over ${MAX_BODY_BYTES} bytes`);
  return Buffer.concat(chunks).toString();
}

function toAnswer(error: Error): Answer {
  const body = { error: error.message };
  if (error instanceof ValidationError || error instanceof SyntaxError) return [400, body];
  if (error instanceof RejectedError) return [409, { ...body, code: error.code }];
  return [error instanceof ReplyTimeoutError ? 504 : 503, body];
}
