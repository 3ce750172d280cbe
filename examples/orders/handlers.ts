import { RejectedError, type Service, UnprocessableError } from 'millrace';
import { OrderPlaced, PaymentCaptured, RefundOrder } from './contracts.js';

const REFUND_LIMIT = 50_000;

/** The worker's side. `say` stands in for a bank and a mail server. */
export function addHandlers(app: Service, say: (line: string) => void): void {
  app.on(OrderPlaced, async (order, ctx) => {
    if (order.item === 'unicorn') throw new UnprocessableError('There is no such item');
    if (order.item === 'lamp' && ctx.attempt < 3) {
      say(`the bank is busy on attempt ${ctx.attempt} for ${order.id}`);
      throw new Error('The bank is busy');
    }
    say(`charged ${order.id}`);
    ctx.emit(PaymentCaptured, { orderId: order.id, cents: order.cents });
  });

  app.on(PaymentCaptured, async ({ orderId, cents }) => {
    say(`mailed a receipt of ${cents} cents for ${orderId}`);
  });

  app.handle(RefundOrder, async ({ id, cents }) => {
    if (cents > REFUND_LIMIT) throw new RejectedError('OVER_LIMIT', 'A manager must approve this');
    return { receipt: `refund-${id}` };
  });
}
