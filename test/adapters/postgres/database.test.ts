import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { migrate, migrationSql } from '../../../adapters/postgres/database/migrations.js';
import { openDatabase } from '../../../adapters/postgres/database/open.js';
import { postgres, startPgBouncer } from '../../../scripts/brokers/postgres.js';
import { describeInstalled, useServer } from '../../support/brokers.js';
import { gate, quiet, recordingLogger, unique, until } from '../../support/helpers.js';

const shelf = {
  part: 'shelf',
  steps: [
    (schema) => [`CREATE TABLE ${schema}.items (id int PRIMARY KEY DEFERRABLE INITIALLY DEFERRED)`],
    (schema) => [
      `ALTER TABLE ${schema}.items ADD body bytea`,
      `CREATE INDEX ON ${schema}.items (body)`,
    ],
  ],
};
const olderShelf = { ...shelf, steps: shelf.steps.slice(0, 1) };

/** What holds on every kind of database. `where` gives the options that lead to it. */
function behavesAsDatabase(where) {
  async function open(options = {}) {
    const database = await openDatabase({
      ...where(),
      schema: unique(),
      logger: false,
      ...options,
    });
    onTestFinished(() => database.close());
    return database;
  }
  async function withItems(options = {}) {
    const database = await open(options);
    await migrate(database, shelf, true);
    const items = `${database.schema}.items`;
    const add = (on, id) => on.query(`INSERT INTO ${items} (id) VALUES ($1)`, [id]);
    const ids = async () =>
      (await database.query(`SELECT id FROM ${items} ORDER BY id`)).map((row) => row.id);
    return { database, add, ids };
  }

  test('carries every byte, alone and in arrays', async () => {
    const database = await open();
    const bytes = Uint8Array.from({ length: 256 }, (_, index) => index);
    const rows = await database.query(
      'SELECT $1::bytea AS one, each, word FROM unnest($2::bytea[], $3::text[]) AS t(each, word)',
      [bytes, [bytes, new Uint8Array()], ['a"\\,{', null]],
    );
    expect(rows.map((row) => [[...row.one], [...row.each], row.word])).toEqual([
      [[...bytes], [...bytes], 'a"\\,{'],
      [[...bytes], [], null],
    ]);
  });

  test('types a refusal, keeps values out of it, and goes on', async () => {
    const database = await open();
    const error = await database.query('SELECT $1::text::uuid', ['private']).catch((e) => e);
    expect(error).toMatchObject({ code: 'BROKER_REFUSED', cause: { code: '22P02' } });
    expect(error.stack + error.cause.stack + JSON.stringify(error.cause)).not.toContain('private');
    expect(await database.query('SELECT 1 AS n')).toEqual([{ n: 1 }]);
  });

  test('commits when the work resolves, and rolls back when it throws', async () => {
    const { database, add, ids } = await withItems();
    expect(await database.transaction((tx) => add(tx, 1).then(() => 'done'))).toBe('done');
    const failure = new Error('no');
    await expect(
      database.transaction((tx) => add(tx, 2).then(() => Promise.reject(failure))),
    ).rejects.toBe(failure);
    expect(await ids()).toEqual([1]);
  });

  test("passes the client's results and errors through", async () => {
    const { database, add } = await withItems();
    expect(await database.transaction((tx) => add(tx, 1))).toMatchObject({ rowCount: 1 });
    await expect(database.transaction((tx) => tx.query('SELECT 1/0'))).rejects.toMatchObject({
      code: '22012',
    });
  });

  test.each([
    ['a failure was swallowed', (tx) => tx.query('SELECT 1/0').catch(() => {}), /error was caught/],
    ['a failure was not awaited', (tx) => void tx.query('SELECT 1/0').catch(() => {}), /caught/],
    ['the work rolled back', (tx) => tx.query('ROLLBACK'), /ended from inside/],
    ['a deferred check fails', (tx, add) => add(tx, 1), /duplicate key/],
  ])('reports no commit when %s', async (_, spoil, message) => {
    const { database, add, ids } = await withItems();
    const committing = database.transaction((tx) => add(tx, 1).then(() => spoil(tx, add)));
    await expect(committing).rejects.toMatchObject({
      code: 'BROKER_REFUSED',
      message: expect.stringMatching(message),
    });
    await add(database, 2);
    expect(await ids()).toEqual([2]);
  });

  test('refuses a transaction that is over', async () => {
    const { database, add, ids } = await withItems();
    const leaked = await database.transaction(async (tx) => tx);
    await expect(add(leaked, 1)).rejects.toMatchObject({ code: 'CLOSED' });
    expect(await ids()).toEqual([]);
  });

  test('keeps concurrent transactions and statements apart', async () => {
    const { database, add, ids } = await withItems();
    const all = Array.from({ length: 45 }, (_, id) => id);
    const work = (id) => async (tx) => {
      await add(tx, id);
      if (id % 3 === 1) throw new Error('no');
    };
    await Promise.allSettled(
      all.map((id) => (id % 3 === 0 ? add(database, id) : database.transaction(work(id)))),
    );
    expect(await ids()).toEqual(all.filter((id) => id % 3 !== 1));
  });

  test('rolls back on closing, and refuses all that follows', async () => {
    const schema = unique();
    const { add, ids } = await withItems({ schema });
    const database = await open({ schema });
    const [written, closed] = [gate(), gate()];
    const committing = database.transaction(async (tx) => {
      await add(tx, 1);
      written.open();
      await closed.opened;
    });
    await written.opened;
    await database.close();
    closed.open();
    await expect(committing).rejects.toMatchObject({ code: 'CLOSED' });
    await expect(database.query('SELECT 1')).rejects.toMatchObject({ code: 'CLOSED' });
    expect(await ids()).toEqual([]);
  });

  test('wakes each listener at the start and on each commit, until it cancels', async () => {
    const logger = recordingLogger();
    const [database, stranger] = [await open({ logger }), await open()];
    const [first, second, strange] = [[], [], []];
    database.listen('work', () => {
      throw new Error('broken listener');
    });
    const cancel = database.listen('work', (payload) => first.push(payload));
    await until(() => first.length === 1);
    database.listen('work', (payload) => second.push(payload));
    stranger.listen('work', (payload) => strange.push(payload));
    await until(() => second.length === 1 && strange.length === 1);

    const notify = (on, text) =>
      on.query('SELECT pg_notify($1, $2)', [database.channel('work'), text]);
    const undone = database.transaction((tx) => notify(tx, 'x').then(() => tx.query('SELECT 1/0')));
    await expect(undone).rejects.toThrow();
    await database.transaction((tx) => notify(tx, 'a'));
    await until(() => first.includes('a'));
    cancel();
    await notify(database, 'b');
    await until(() => second.includes('b'));
    expect([first, second, strange]).toEqual([
      [undefined, 'a'],
      [undefined, 'a', 'b'],
      [undefined],
    ]);
    expect(logger.lines).toContainEqual(expect.objectContaining({ level: 'error' }));
  });

  test('does not listen with notify off', async () => {
    const database = await open({ notify: false });
    const heard = [];
    database.listen('work', (payload) => heard.push(payload));
    await quiet();
    expect([database.notifies, heard]).toEqual([false, []]);
  });

  test('migrates once when many start together, whatever the schema is called', async () => {
    const schema = `${unique()} "'\\$sql$ $millrace$ é`;
    const databases = await Promise.all(Array.from({ length: 4 }, () => open({ schema })));
    const other = { part: 'other', steps: [(name) => [`CREATE TABLE ${name}.other ()`]] };
    await Promise.all(databases.flatMap((on) => [shelf, other].map((it) => migrate(on, it, true))));
    const [database] = databases;
    expect(await database.query(`SELECT * FROM ${database.schema}.migrations ORDER BY 1`)).toEqual([
      { part: 'other', version: 1 },
      { part: 'shelf', version: 2 },
    ]);
  });

  test('checks without changing, upgrades, and refuses tables that are newer', async () => {
    const database = await open();
    await expect(migrate(database, shelf, false)).rejects.toThrow(/do not exist/);
    await migrate(database, olderShelf, true);
    await expect(migrate(database, shelf, false)).rejects.toThrow(/at version 1 of 2/);
    await migrate(database, shelf, true);
    await migrate(database, shelf, false);
    for (const mayChange of [true, false]) {
      await expect(migrate(database, olderShelf, mayChange)).rejects.toThrow(/Upgrade Millrace/);
    }
  });

  test('leaves nothing of a migration that fails', async () => {
    const database = await open();
    const broken = { ...shelf, steps: [shelf.steps[0], () => ['SELECT nothing']] };
    await expect(migrate(database, broken, true)).rejects.toMatchObject({
      code: 'BROKER_REFUSED',
      message: expect.stringMatching(/Cannot migrate the shelf tables.*"nothing"/),
    });
    await expect(migrate(database, shelf, false)).rejects.toThrow(/do not exist/);
    await migrate(database, shelf, true);
  });

  test('prints SQL that can be run twice, and that refuses newer tables', async () => {
    const schema = unique();
    const database = await open({ schema });
    for (const each of [olderShelf, shelf, shelf]) await database.query(migrationSql(schema, each));
    await migrate(database, shelf, false);
    await expect(database.query(migrationSql(schema, olderShelf))).rejects.toThrow(/newer/);
  });

  return open;
}

describeInstalled(postgres, 'a database on a server', () => {
  const server = useServer((dir) => postgres.start(dir));

  describe('reached directly', () => void behavesAsDatabase(() => ({ url: server.url })));

  describe("through the user's pool", () => {
    let pool;
    beforeAll(async () => {
      const { Pool } = await import('pg');
      // With one place, a listener that took it would stall all else.
      pool = new Pool({ connectionString: server.url, max: 1 });
    });
    afterAll(() => pool.end());
    const open = behavesAsDatabase(() => ({ pool }));

    test('leaves the pool as it found it', async () => {
      await (await open()).close();
      expect(pool.listenerCount('error')).toBe(0);
      expect((await pool.query('SELECT 1 AS n')).rows).toEqual([{ n: 1 }]);
    });
  });

  describe('through PgBouncer in transaction mode', () => {
    const pooler = useServer((dir) => startPgBouncer(dir, server.url));
    const open = behavesAsDatabase(() => ({ url: pooler.url, listenUrl: server.url }));

    test('points to listenUrl instead of listening on a shared session', async () => {
      const logger = recordingLogger();
      const heard = [];
      (await open({ listenUrl: undefined, logger })).listen('work', () => heard.push('woken'));
      await until(() => logger.lines.some((line) => /Set listenUrl/.test(line.msg)));
      expect(heard).toEqual([]);
    });
  });
});

describe('an embedded database', () => {
  const folder = useServer(async (dir) => {
    const url = `pglite:${dir}`;
    const keeper = await openDatabase({ url });
    return { url, stop: () => keeper.close() };
  });
  const open = behavesAsDatabase(() => ({ url: folder.url }));

  test('says why a call from inside a transaction cannot run, and never runs it', async () => {
    const database = await open({ timeout: 100 });
    const create = `CREATE SCHEMA ${database.schema}`;
    for (const call of [() => database.query(create), () => database.transaction(async () => {})]) {
      await expect(database.transaction(call)).rejects.toMatchObject({
        code: 'BROKER_UNREACHABLE',
        message: expect.stringMatching(/one connection.*A transaction holds it/),
      });
    }
    await database.query(create, [], 30_000);
  });

  test('lets timers run between statements', async () => {
    const database = await open();
    let hasFired = false;
    setTimeout(() => {
      hasFired = true;
    }, 1);
    for (let count = 0; count < 500 && !hasFired; count++) await database.query('SELECT 1');
    expect(hasFired).toBe(true);
  });

  test('reclaims the space of deleted rows by itself', async () => {
    const database = await open();
    const size = async () =>
      (await database.query("SELECT pg_relation_size('churn')::int AS n"))[0].n;
    await database.transaction(async (tx) => {
      await tx.query('CREATE TABLE churn AS SELECT generate_series(1, 5000)');
      await tx.query('DELETE FROM churn');
    });
    await until(async () => (await size()) === 0);
    const checkpointed =
      'SELECT pg_current_wal_insert_lsn() - redo_lsn < 4096 AS ok FROM pg_control_checkpoint()';
    await expect.poll(() => database.query(checkpointed)).toEqual([{ ok: true }]);
  });

  test('shares one instance between spellings of the folder', async () => {
    const [one, other] = [await open(), await open({ url: `${folder.url}/./` })];
    await one.query('CREATE TEMPORARY TABLE shared AS SELECT 1 AS n');
    await one.close();
    expect(await other.query('SELECT n FROM shared')).toEqual([{ n: 1 }]);
  });
});
