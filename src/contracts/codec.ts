import type { StandardSchemaV1 } from '@standard-schema/spec';
import type { Awaitable } from '../core/awaitable.js';
import type { Message, Metadata } from '../core/message.js';

/** What a codec is told besides the data. */
export interface CodecContext {
  /** The contract's name on the wire. */
  readonly name: string;
  /** The id of the message. */
  readonly id: string;
  /** The name of the service. */
  readonly service: string;
  /** The `capabilities.name` of the transport. It connects, if the service has not yet. */
  transport(): Awaitable<string>;
  /** How deeply JSON may nest. */
  readonly maxDepth: number;
}

/** What a codec makes of data. */
export interface Encoded<Output> {
  /** Bytes that nothing will change afterwards. */
  readonly payload: Uint8Array;
  /** The data as a receiver will see it. */
  readonly data: Output;
  /** Metadata that the format needs. */
  readonly metadata?: Metadata;
}

/** What a format says about a message besides its data. */
export interface Envelope {
  /** Counts for the keys that the message's own metadata lacks, such as `name` or `correlation_id`. */
  readonly metadata?: Metadata;
  /** The attempt that it has reached elsewhere. */
  readonly attempt?: number;
  /** How many attempts it gets, unless the `retry` option says. */
  readonly attempts?: number;
  /** It waits on the broker until then, in milliseconds since the epoch. */
  readonly notBefore?: number;
  /** Why it must be poisoned without being handled. */
  readonly refusal?: string;
}

/** Turns what a sender gives into bytes, and bytes into what a handler gets. It throws to refuse. */
export interface Codec<Input, Output = Input> {
  encode(data: Input, context: CodecContext): Awaitable<Encoded<Output>>;
  decode(message: Message, context: CodecContext): Awaitable<Output>;
  /** The media type of its payloads, for formats that wrap them. */
  readonly contentType?: string;
  /** Read before any middleware. If it throws, the message goes on as it is. */
  envelopeOf?(message: Message, context: CodecContext): Envelope;
}

/** Any Standard Schema (Zod, Valibot, ArkType), which travels as JSON, or a codec. */
export type Schema = StandardSchemaV1 | Codec<never, unknown>;

/** What a sender gives for a schema. */
export type InputOf<S> = S extends StandardSchemaV1
  ? StandardSchemaV1.InferInput<S>
  : S extends { encode(data: infer Input, context: CodecContext): unknown }
    ? Input
    : never;

/** What a receiver gets for a schema. */
export type OutputOf<S> = S extends StandardSchemaV1
  ? StandardSchemaV1.InferOutput<S>
  : S extends { decode(message: Message, context: CodecContext): infer Output }
    ? Awaited<Output>
    : never;
