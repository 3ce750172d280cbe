import { event } from 'millrace';
import { z } from 'zod';

const Transfer = z.object({ id: z.int(), from: z.int(), to: z.int(), cents: z.int().positive() });

/** Money has left a savings account. */
export const TransferSent = event('transfers.sent', Transfer, { key: ({ to }) => to });

/** It has reached a checking account. */
export const TransferCredited = event('transfers.credited', Transfer.pick({ id: true }));
