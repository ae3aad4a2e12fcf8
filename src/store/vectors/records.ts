import { endianness } from 'node:os';
import { z } from 'zod';
import type { Entry } from './checks.js';

const littleEndian = (bytes: Buffer) => (endianness() === 'LE' ? bytes : bytes.swap32());

/** An entry as it is stored: JSON, with the vector as little-endian 32-bit floats in base64. */
export function recordOf({ id, vector, payload }: Entry) {
  return { id, vector: littleEndian(Buffer.from(vector.slice().buffer)).toString('base64'), payload };
}

const storedVector = z
  .string()
  .transform((text) => Buffer.from(text, 'base64'))
  .refine(
    ({ length }) => length > 0 && length % Float32Array.BYTES_PER_ELEMENT === 0,
    'expected 32-bit floats',
  )
  .transform((bytes) => new Float32Array(new Uint8Array(littleEndian(bytes)).buffer));

export const recordSchema = z.object({
  id: z.string(),
  vector: storedVector,
  payload: z.string().optional(),
});
