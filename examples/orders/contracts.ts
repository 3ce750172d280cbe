import { fileURLToPath } from 'node:url';
import { command, event } from 'millrace';
import { proto } from 'millrace/protobuf';
import protobuf from 'protobufjs';
import { z } from 'zod';

const payments = protobuf.loadSync(fileURLToPath(new URL('payments.proto', import.meta.url)));

export const Order = z.object({
  id: z.string().min(1),
  item: z.string().min(1),
  cents: z.int().positive().max(100_000_000),
});

/** JSON, checked by Zod. The events of one order are handled in order. */
export const OrderPlaced = event('orders.placed', Order, { key: (order) => order.id });

/** Binary protobuf. */
export const PaymentCaptured = event(
  'payments.captured',
  proto<{ orderId: string; cents: number }>(payments.lookupType('payments.PaymentCaptured')),
);

/** A command with a reply. */
export const RefundOrder = command('orders.refund', Order.pick({ id: true, cents: true }), {
  reply: z.object({ receipt: z.string() }),
});
