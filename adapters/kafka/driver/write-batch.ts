// Kafka's record batch, version 2. kafkajs cannot write repeated headers in order, and is slow.
import type { Compression } from './compression.js';
import type { NewRecord } from './driver.js';

/** The bytes of a batch before its records. */
export const BATCH_HEADER = 61;
const CHECKED_FROM = 21;

const CRC32C = Int32Array.from({ length: 1024 });
for (let byte = 0; byte < 256; byte++) {
  let crc = byte;
  for (let bit = 1; bit <= 32; bit++) {
    crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
    if (bit % 8 === 0) CRC32C[(bit / 8 - 1) * 256 + byte] = crc;
  }
}

/** The most that a record takes in a batch. */
export function recordBytes(record: NewRecord): number {
  return contentBytes(record) + 12;
}

/** One batch, stamped with the present time. */
export async function writeBatch(
  records: readonly NewRecord[],
  compression: Compression,
): Promise<Buffer> {
  const sizes = records.map((record, at) => 2 + varintBytes(at) + contentBytes(record));
  const length = sizes.reduce((sum, size) => sum + varintBytes(size) + size, BATCH_HEADER);
  let batch: Buffer = Buffer.allocUnsafe(length);
  let at = BATCH_HEADER;
  for (let index = 0; index < records.length; index++) {
    const { key, value, headers } = records[index] as NewRecord;
    at = writeVarint(batch, at, sizes[index] as number);
    // No attributes, and the batch's own time.
    at = batch.writeUInt16BE(0, at);
    at = writeVarint(batch, at, index);
    at = writeField(batch, writeField(batch, at, key), value);
    at = writeVarint(batch, at, headers.length);
    for (const header of headers) {
      at = writeField(batch, writeField(batch, at, header[0]), header[1]);
    }
  }
  if (compression.type !== 0) {
    const packed = await compression.compress(batch.subarray(BATCH_HEADER));
    batch = Buffer.concat([batch.subarray(0, BATCH_HEADER), packed]);
  }

  const now = BigInt(Date.now());
  batch.writeBigInt64BE(0n, 0);
  batch.writeInt32BE(batch.length - 12, 8);
  batch.writeInt32BE(-1, 12);
  batch.writeInt8(2, 16);
  batch.writeInt16BE(compression.type, 21);
  batch.writeInt32BE(records.length - 1, 23);
  batch.writeBigInt64BE(now, 27);
  batch.writeBigInt64BE(now, 35);
  // No producer id, epoch or sequence.
  batch.fill(0xff, 43, 57);
  batch.writeInt32BE(records.length, 57);
  batch.writeInt32BE(crc32c(batch, CHECKED_FROM), 17);
  return batch;
}

function contentBytes({ key, value, headers }: NewRecord): number {
  let bytes = fieldBytes(key) + fieldBytes(value) + varintBytes(headers.length);
  for (const header of headers) bytes += fieldBytes(header[0]) + fieldBytes(header[1]);
  return bytes;
}

function fieldBytes(field: string | Uint8Array | null): number {
  if (field === null) return 1;
  const length = typeof field === 'string' ? Buffer.byteLength(field) : field.length;
  return varintBytes(length) + length;
}

function writeField(batch: Buffer, at: number, field: string | Uint8Array | null): number {
  if (field === null) return writeVarint(batch, at, -1);
  if (typeof field === 'string') {
    const start = writeVarint(batch, at, Buffer.byteLength(field));
    return start + batch.write(field, start);
  }
  const start = writeVarint(batch, at, field.length);
  batch.set(field, start);
  return start + field.length;
}

function varintBytes(value: number): number {
  return value < 64 ? 1 : Math.ceil((33 - Math.clz32(value)) / 7);
}

function writeVarint(batch: Buffer, start: number, value: number): number {
  let at = start;
  let rest = ((value << 1) ^ (value >> 31)) >>> 0;
  for (; rest > 0x7f; rest >>>= 7) batch[at++] = rest | 0x80;
  batch[at] = rest;
  return at + 1;
}

function crc32c(bytes: Buffer, from: number): number {
  const entry = (index: number): number => CRC32C[index] as number;
  let crc = -1;
  let at = from;
  for (; at + 4 <= bytes.length; at += 4) {
    crc ^= bytes.readInt32LE(at);
    crc =
      entry(768 + (crc & 0xff)) ^
      entry(512 + ((crc >>> 8) & 0xff)) ^
      entry(256 + ((crc >>> 16) & 0xff)) ^
      entry(crc >>> 24);
  }
  for (; at < bytes.length; at++) crc = entry((crc ^ (bytes[at] as number)) & 0xff) ^ (crc >>> 8);
  return ~crc;
}
