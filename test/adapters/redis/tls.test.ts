import { createMessage, TransportError } from 'millrace';
import { connectRedis } from 'millrace/redis';
import { expect, test } from 'vitest';
import { makeCertificates } from '../../../scripts/brokers/certificates.js';
import { redis, startRedis } from '../../../scripts/brokers/redis.js';
import { freePort } from '../../../scripts/brokers/server.js';
import { describeInstalled, useServer } from '../../support/brokers.js';
import { closing, collect, testService, textOf, unique } from '../../support/helpers.js';

describeInstalled(redis, 'redis over TLS', () => {
  const server = useServer(async (dir) => {
    const { ca, certFile, keyFile } = makeCertificates(dir);
    const port = await freePort();
    const { stop } = await startRedis(dir, [
      `tls-port ${port}`,
      `tls-cert-file ${certFile}`,
      `tls-key-file ${keyFile}`,
      'tls-auth-clients no',
      'requirepass hunter2',
    ]);
    return { stop, ca, url: `rediss://:hunter2@127.0.0.1:${port}` };
  });

  test('carries messages when the authority is trusted', async () => {
    const { url, ca } = server;
    const transport = await closing(
      connectRedis({ url, clientOptions: { tls: { ca } }, logger: false }),
    );
    const topic = unique();
    const messages = await collect(transport, topic);
    await transport.publish(topic, createMessage('sealed'));

    await expect.poll(() => messages.map(textOf)).toEqual(['sealed']);
  });

  test('refuses a certificate that it cannot verify', async () => {
    const error = await testService({ transport: server.url })
      .start()
      .catch((thrown) => thrown);

    expect(error).toBeInstanceOf(TransportError);
    expect(error.message).toMatch(/certificate/);
    expect(error.message).not.toContain('hunter2');
  });
});
