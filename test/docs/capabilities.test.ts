import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import * as aws from '../../adapters/aws/capabilities.js';
import * as kafka from '../../adapters/kafka/capabilities.js';
import * as memory from '../../adapters/memory/capabilities.js';
import * as nats from '../../adapters/nats/capabilities.js';
import * as postgres from '../../adapters/postgres/transport/capabilities.js';
import * as rabbitmq from '../../adapters/rabbitmq/capabilities.js';
import * as redis from '../../adapters/redis/capabilities.js';

const UNITS = { KiB: 2 ** 10, MiB: 2 ** 20 };

function readCell(cell) {
  const [amount, unit] = cell.split(' ');
  return { yes: true, no: false, none: Infinity }[cell] ?? amount * UNITS[unit];
}

// The conformance suite holds each of these constants to its adapter and its broker.
test('the table of capabilities says what the adapters claim', () => {
  const page = readFileSync(new URL('../../docs/brokers.md', import.meta.url), 'utf8');
  const [table] = /^\| Capability +\| memory.*?\n\n/ms.exec(page);
  const [[, ...columns], , ...rows] = table
    .trim()
    .split('\n')
    .map((line) => line.match(/[^|`\s][^|`]*/g).map((cell) => cell.trim()));

  const documented = columns.map((title, at) => [
    title,
    Object.fromEntries(rows.map(([capability, ...cells]) => [capability, readCell(cells[at])])),
  ]);
  const claimed = [memory, redis, nats, rabbitmq, kafka, aws, postgres]
    .flatMap(Object.entries)
    .filter(([constant]) => constant.endsWith('CAPABILITIES'))
    .map(([constant, { name, ...rest }]) => [/FIFO/.test(constant) ? `${name}, FIFO` : name, rest]);
  expect(Object.fromEntries(documented)).toEqual(Object.fromEntries(claimed));
});
