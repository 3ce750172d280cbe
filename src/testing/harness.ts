import type { Capabilities, Transport } from '../core/transport.js';

/** What the conformance suite needs of an adapter and its broker. */
export interface ConformanceHarness {
  /** What the adapter claims. These decide which cases apply. */
  readonly capabilities: Capabilities;
  /** A new connection to one and the same broker. The suite closes it. */
  connect(): Promise<Transport>;
  /** How long a silent consumer keeps its messages on these connections. Keep it short. */
  readonly lease: number;
  /** Stops the broker and starts it again with its data. */
  restart?(): Promise<void>;
  /** Lets a consumer in another process receive `count` messages, and kills it before it settles any. */
  abandon?(topic: string, group: string, count: number): Promise<void>;
  /** How long to wait for something that should happen. 30 s by default. */
  readonly timeout?: number;
}
