import { expect, test } from 'vitest';
import { wireSchema } from '../../src/providers/tool-schema.js';

const string = { type: 'string' };
const kind = (name, more) => ({
  properties: { kind: { const: name }, id: string, ...more },
  required: ['kind', ...Object.keys(more)],
});
const $defs = { Move: kind('move', { to: string }), Loop: { $ref: '#/$defs/Loop' } };

test.each([
  [
    'a tagged union keeps every tag, and what all its branches require',
    { oneOf: [{ $ref: '#/$defs/Move' }, { anyOf: [kind('copy', { from: string })] }], $defs },
    {
      properties: {
        kind: { anyOf: [{ const: 'move' }, { const: 'copy' }] },
        id: string,
        to: string,
        from: string,
      },
      required: ['kind'],
      $defs,
    },
  ],
  ['a reference at the root is followed', { $ref: '#/$defs/Move', $defs }, { ...$defs.Move, $defs }],
  ['a circular one ends', { $ref: '#/$defs/Loop', $defs }, { properties: {}, $defs }],
  [
    "the root's own properties win, and what a part requires is required",
    {
      properties: { id: string },
      allOf: [{ properties: { id: {} }, required: ['id'] }],
      not: { required: ['x'] },
    },
    { properties: { id: string }, required: ['id'] },
  ],
  [
    'an array gets items at any depth, and a default value does not',
    { properties: { default: { anyOf: [{ type: ['array', 'null'] }], default: { type: 'array' } } } },
    {
      properties: {
        default: { anyOf: [{ type: ['array', 'null'], items: {} }], default: { type: 'array' } },
      },
    },
  ],
])('%s', (_, inputSchema, expected) => {
  const before = structuredClone(inputSchema);
  expect(wireSchema({ name: 't', description: '', inputSchema })).toEqual({ type: 'object', ...expected });
  expect(inputSchema).toEqual(before);
});
