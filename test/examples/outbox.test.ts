import { setTimeout } from 'node:timers/promises';
import fc from 'fast-check';
import { Redis } from 'ioredis';
import pg from 'pg';
import { expect, onTestFinished, test } from 'vitest';
import { postgres } from '../../scripts/brokers/postgres.js';
import { redis } from '../../scripts/brokers/redis.js';
import { describeInstalled, useServer, withQuery } from '../support/brokers.js';
import { runScript } from '../support/processes.js';

/** At least this many commit: the producers go on until the last kill. */
const TRANSFERS = Number(process.env.MILLRACE_TEST_TRANSFERS ?? 1000);
const KILLS = Number(process.env.MILLRACE_TEST_KILLS ?? 6);
const TIMEOUT = 180_000 + TRANSFERS * 30 + KILLS * 10_000;
const PATIENCE = { timeout: TIMEOUT / 2, interval: 50 };
const OPENING_BALANCE = 10_000_000;

/** By role, the table that a transaction has locked once it is in the middle of a transfer. */
const WORKS_ON = {
  producer: 'savings.transfers',
  relay: 'millrace.outbox',
  worker: 'checking.accounts',
};
const ROLES = Object.keys(WORKS_ON);

/** The seed picks the victims and the pauses. The roles take turns, so that none is spared. */
const plan = fc
  .sample(fc.noBias(fc.record({ replica: fc.nat(1), pause: fc.nat(200) })), KILLS)
  .map((kill, n) => ({
    ...kill,
    role: ROLES[n % ROLES.length],
    after: (TRANSFERS * n) / KILLS,
  }));

describeInstalled(postgres, 'examples/outbox on PostgreSQL', () => {
  describeInstalled(redis, 'and Redis', () => {
    const database = useServer((dir) => postgres.start(dir));
    const broker = useServer((dir) => redis.start(dir));

    test(`applies each of ${TRANSFERS} transfers once through ${KILLS} kills`, {
      timeout: TIMEOUT,
    }, async () => {
      const sql = new pg.Client(database.url);
      await sql.connect();
      onTestFinished(() => sql.end());
      const streams = new Redis(broker.url);
      onTestFinished(() => streams.disconnect());
      const column = async (text, values = []) =>
        (await sql.query({ text, values, rowMode: 'array' })).rows.map(([value]) => Number(value));
      const count = async (from, values) =>
        (await column(`SELECT count(*) FROM ${from}`, values))[0];

      const everyone = [];
      function start(role) {
        const name = `${role}-${everyone.length}`;
        const env = {
          MILLRACE_DATABASE_URL: withQuery(database.url, { application_name: name }),
          MILLRACE_URL: withQuery(broker.url, { lease: 2000 }),
        };
        everyone.push({ name, ...runScript(`examples/outbox/${role}.ts`, { env }) });
        return everyone.at(-1);
      }
      await start('setup').printed(/^tables ready$/);
      const live = Object.fromEntries(ROLES.map((role) => [role, [start(role), start(role)]]));
      const stop = async (role) =>
        expect(await Promise.all(live[role].map(({ kill }) => kill('SIGTERM')))).toEqual([0, 0]);

      // Of the relays' transactions, only a round has an advisory lock, and only one at a time.
      const isAtWork = (role, { name }) =>
        count(
          `pg_locks JOIN pg_stat_activity USING (pid)
           WHERE application_name = $1 AND relation = $2::regclass
           AND ($3 <> 'relay' OR pid IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory'))`,
          [name, WORKS_ON[role], role],
        );
      const committedAtLeast = (least) =>
        expect.poll(() => count('savings.transfers'), PATIENCE).toBeGreaterThanOrEqual(least);

      for (const { role, replica, pause, after } of plan) {
        await committedAtLeast(after);
        await live[role][replica].printed(/ready$|^committed/);
        await setTimeout(pause);
        await expect
          .poll(() => isAtWork(role, live[role][replica]), { ...PATIENCE, interval: 2 })
          .toBeGreaterThan(0);
        expect(await live[role][replica].kill('SIGKILL')).toBe('SIGKILL');
        live[role][replica] = start(role);
      }
      await committedAtLeast(TRANSFERS);
      for (const { printed } of Object.values(live).flat()) await printed(/ready$|^committed/);
      await stop('producer');

      // A kill makes duplicates only if it is lucky, so one more is certain.
      const oldest = () => streams.xrangeBuffer('transfers.sent', '-', '+', 'COUNT', 1);
      await expect.poll(oldest, PATIENCE).toHaveLength(1);
      const [[, copy]] = await oldest();
      await streams.xadd('transfers.sent', '*', ...copy);

      // Duplicates come last, so the books are read only once nothing at all is on its way.
      const isSettled = async () => {
        if ((await count('millrace.outbox')) > 0) return false;
        const [group] = await streams.xinfo('GROUPS', 'transfers.sent');
        const [[newest]] = await streams.xrevrange('transfers.sent', '+', '-', 'COUNT', 1);
        const field = (name) => group[group.indexOf(name) + 1];
        const isRead = field('last-delivered-id') === newest && field('pending') === 0;
        return isRead && (await count('millrace.outbox')) === 0;
      };
      await expect.poll(isSettled, PATIENCE).toBe(true);
      await Promise.all([stop('relay'), stop('worker')]);

      const idsIn = async (topic) =>
        (await streams.xrange(topic, '-', '+')).map(
          ([, fields]) => JSON.parse(fields[fields.indexOf('payload') + 1]).id,
        );
      const distinct = (ids) => [...new Set(ids)].sort((a, b) => a - b);
      const printed = (pattern) =>
        everyone.flatMap(({ lines }) => lines.flatMap((line) => pattern.exec(line)?.[1] ?? []));
      const committed = await column('SELECT id FROM savings.transfers ORDER BY id');
      const credited = await column('SELECT transfer FROM checking.credits ORDER BY transfer');
      const [begun] = await column('SELECT last_value FROM savings.transfer_ids');
      const rolledBack = new Set(printed(/^rolled back (\d+)$/).map(Number));
      const sent = await idsIn('transfers.sent');
      console.log({
        committed: committed.length,
        rolledBack: rolledBack.size,
        cutShort: begun - committed.length - rolledBack.size,
        kills: KILLS,
        publishedAgain: sent.length - 1 - distinct(sent).length,
        credited: credited.length,
      });

      expect(rolledBack.size).toBeGreaterThan(0);
      expect(sent.filter((id) => rolledBack.has(id))).toEqual([]);
      expect(distinct(sent)).toEqual(committed);
      expect(credited.filter((id, n) => id === credited[n - 1])).toEqual([]);
      expect(credited).toEqual(committed);
      expect(distinct(await idsIn('transfers.credited'))).toEqual(committed);

      const moved = (side) =>
        `(SELECT coalesce(sum(cents), 0) FROM savings.transfers WHERE ${side} = account.id)`;
      expect([
        await count(`savings.accounts account WHERE cents <> $1 - ${moved('source')}`, [
          OPENING_BALANCE,
        ]),
        await count(`checking.accounts account WHERE cents <> ${moved('target')}`),
      ]).toEqual([0, 0]);
      expect(
        await column(
          'SELECT sum(cents) FROM (TABLE savings.accounts UNION ALL TABLE checking.accounts) AS a',
        ),
      ).toEqual([100 * OPENING_BALANCE]);
    });
  });
});
