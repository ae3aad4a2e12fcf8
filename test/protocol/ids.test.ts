import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeId, encodeId } from '../../src/protocol/ids.js';

const anyString = fc.array(fc.nat(0xffff)).map((units) => String.fromCharCode(...units));

test('every string encodes to one safe token, and decodes to itself', () => {
  fc.assert(
    fc.property(fc.oneof(anyString, fc.stringMatching(/^[_u0-9a-f]*$/)), (id) => {
      expect(encodeId(id)).toMatch(/^[\w-]+$/);
      expect(decodeId(encodeId(id))).toBe(id);
    }),
    { seed: 1, numRuns: 500 },
  );
});
