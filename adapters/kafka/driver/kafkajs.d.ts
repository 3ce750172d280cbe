// The parts of kafkajs 2.2 that the driver stands on, which ship without types.

declare module 'kafkajs/src/network/connection.js' {
  export default class Connection {
    constructor(options: object);
    readonly requestQueue: { readonly pending: unknown[]; scheduleCheckPendingRequests(): void };
    connect(): Promise<unknown>;
    authenticate(): Promise<void>;
    send(exchange: object): Promise<unknown>;
    processData(data: Buffer): void;
    rejectRequests(error: Error): void;
    setVersions(versions: object): void;
    setSupportAuthenticationProtocol(isSupported: boolean): void;
  }
}

declare module 'kafkajs/src/network/socketFactory.js' {
  export default function socketFactory(): (options: object) => import('node:net').Socket;
}

declare module 'kafkajs/src/protocol/requests/index.js' {
  interface Exchange {
    readonly request: { readonly apiKey: number; readonly apiVersion: number };
    readonly response: { decode(payload: Buffer): Promise<unknown> };
  }
  interface Api {
    readonly versions: string[];
    protocol(options: { version: number }): (parameters: unknown) => Exchange;
  }
  const protocol: { readonly requests: Readonly<Record<string, Api>> };
  export default protocol;
}

declare module 'kafkajs/src/protocol/error.js' {
  interface ErrorCode {
    readonly type: string;
    readonly code: number;
    readonly retriable: boolean;
    readonly message: string;
  }
  const errors: { readonly errorCodes: readonly ErrorCode[] };
  export default errors;
}

declare module 'kafkajs/src/protocol/encoder.js' {
  export default class Encoder {
    writeInt8(value: number): this;
    writeInt16(value: number): this;
    writeInt32(value: number): this;
    writeString(value: string | null): this;
    writeUVarIntString(value: string): this;
    writeBytes(value: Buffer): this;
    writeBuffer(value: Buffer): this;
  }
}

declare module 'kafkajs/src/protocol/decoder.js' {
  export default class Decoder {
    constructor(buffer: Buffer);
    forward(bytes: number): void;
    readInt16(): number;
    readInt32(): number;
    readInt64(): { toString(): string };
    readString(): string;
    readBytes(): Buffer | null;
    readArray<Item>(read: () => Item): Item[];
  }
}
