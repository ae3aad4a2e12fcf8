import { describe, expect, test } from 'vitest';
import { validatorFor } from '../../src/protocol/json-schema.js';
import { DIALECTS } from '../support/schemas.js';

describe.each(DIALECTS)('%s', (_, schema, good, bad) => {
  test('takes what fits and refuses what does not', async () => {
    const before = structuredClone(schema);
    const validate = await validatorFor(schema);
    for (const value of good) expect(validate(structuredClone(value)), JSON.stringify(value)).toEqual([]);
    for (const value of bad) expect(validate(structuredClone(value)), JSON.stringify(value)).not.toEqual([]);
    expect(schema).toEqual(before);
  });
});

describe('defaults', () => {
  const size = { type: 'integer', default: 20 };
  test.each([
    [
      'null for a string',
      { properties: { cursor: { type: 'string', default: null }, size } },
      {},
      { size: 20 },
    ],
    ['outside the enum', { properties: { sort: { enum: ['a'], default: '' }, size } }, {}, { size: 20 }],
    [
      'inside a list',
      { properties: { rows: { items: { properties: { 'a/b': { type: 'number', default: '1' }, size } } } } },
      { rows: [{}, { 'a/b': 2 }] },
      { rows: [{ size: 20 }, { 'a/b': 2, size: 20 }] },
    ],
    [
      'in conflict with what was given',
      { properties: { size }, not: { required: ['size', 'all'] } },
      { all: true },
      { all: true },
    ],
    [
      'an integer that was rounded',
      JSON.parse('{"properties":{"max":{"default":9223372036854775807}}}'),
      {},
      {},
    ],
    ['of a schema that contains itself', { properties: { next: { $ref: '#', default: {} } } }, {}, {}],
  ])('one that does not fit is not filled in: %s', async (_, schema, value, expected) => {
    expect((await validatorFor(schema))(value)).toEqual([]);
    expect(value).toEqual(expected);
  });

  test('only what the caller got wrong is reported', async () => {
    const validate = await validatorFor({
      properties: { cursor: { type: 'string', default: null }, size, query: { type: 'string' } },
      required: ['size'],
    });
    expect(validate({ query: 1 })).toEqual(['query must be string']);
    expect(validate({ cursor: null })).toEqual(['cursor must be string']);
  });
});

test.each([
  [{ properties: { a: { type: 'text' } } }, /not "text", at #\/properties\/a/],
  [
    { properties: { a: { $ref: '#/$defs/Gone' } } },
    /#\/\$defs\/Gone, at #\/properties\/a, points to nothing/,
  ],
  [{ $ref: 'https://example.com/other.json' }, /points to nothing within the schema/],
  [{ minimum: 'one' }, /minimum cannot be "one"/],
  [{ pattern: '(' }, /Invalid regular expression/],
])('%j is invalid in every dialect', async (schema, message) => {
  await expect(validatorFor(schema)).rejects.toThrow(message);
});
