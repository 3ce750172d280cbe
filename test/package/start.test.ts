import { expect, test } from 'vitest';
import { runScript } from '../support/processes.js';

test('npm start tells of an order, a retry, a reply and a poisoned message, and exits', async () => {
  const demo = runScript('examples/orders/demo.ts');

  expect(await demo.ended).toBe(0);
  const account = demo.lines.join('\n');
  expect(account).toMatch(/mailed a receipt/);
  expect(account).toMatch(/busy on attempt 2/);
  expect(account).toMatch(/refund-/);
  expect(account).toMatch(/There is no such item/);
});
