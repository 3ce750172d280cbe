import { createMessage } from 'millrace';
import pg from 'pg';
import { onTestFinished } from 'vitest';
import { connectPostgres } from '../../../adapters/postgres/transport/connect.js';
import { closing, unique } from '../../support/helpers.js';

export const messages = (...ids) => ids.map((id) => createMessage(`payload of ${id}`, { id }));

export const idsOf = (list) => list.map((each) => (each.message ?? each).id);

/** A bare client, which is ended after the test. */
export async function bareClient(url) {
  const client = new pg.Client(url).on('error', () => {});
  await client.connect();
  onTestFinished(() => client.end());
  return client;
}

/** A schema for one test, with ways to open transports on it and to look inside. */
export async function freshSchema(url) {
  const schema = unique('s').replace('-', '_');
  const client = await bareClient(url);
  await client.query(`SET search_path = ${schema}`);
  const sql = async (text, values = []) => (await client.query(text, values)).rows;
  return {
    schema,
    sql,
    count: async (table) => Number((await sql(`SELECT count(*) FROM ${table}`))[0].count),
    open: (options = {}) => closing(connectPostgres({ url, schema, logger: false, ...options })),
  };
}

/** Subscribes to the topic `t`, and gives the growing list of unsettled deliveries. */
export async function holding(transport, options = { group: 'g' }) {
  const deliveries = [];
  const subscription = await transport.subscribe('t', (each) => deliveries.push(each), options);
  return { deliveries, subscription };
}
