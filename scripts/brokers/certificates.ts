import { execFileSync } from 'node:child_process';
import { chmodSync, mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

/** A throwaway certificate for `localhost` and 127.0.0.1, and the authority that signed it. */
export interface Certificates {
  readonly caFile: string;
  readonly certFile: string;
  readonly keyFile: string;
  /** The authority's certificate, as Node's `ca` option takes it. */
  readonly ca: string;
}

/** Makes the files in `dir` with openssl. They serve for a server and for a client. */
export function makeCertificates(dir: string): Certificates {
  mkdirSync(dir, { recursive: true });
  const issue = (name: string, ...flags: string[]): void => {
    const key = ['-newkey', 'rsa:2048', '-nodes', '-keyout', `${name}.key`];
    const certificate = ['-x509', '-days', '2', '-subj', `/CN=${name}`, '-out', `${name}.pem`];
    execFileSync('openssl', ['req', ...key, ...certificate, ...flags], { cwd: dir, stdio: 'pipe' });
  };
  issue('authority');
  issue(
    'localhost',
    ...['-CA', 'authority.pem', '-CAkey', 'authority.key'],
    ...['-addext', 'subjectAltName=DNS:localhost,IP:127.0.0.1'],
    ...['-addext', 'basicConstraints=CA:FALSE'],
  );
  const [caFile, keyFile] = [join(dir, 'authority.pem'), join(dir, 'localhost.key')];
  // Some brokers run as a user of their own.
  chmodSync(keyFile, 0o644);
  const ca = readFileSync(caFile, 'utf8');
  return { caFile, certFile: join(dir, 'localhost.pem'), keyFile, ca };
}
