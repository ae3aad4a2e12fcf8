import { Ajv2020 } from 'ajv/dist/2020.js';
import { describe, expect, test } from 'vitest';
import { toolCallOf } from '../../src/providers/tool-calls.js';
import { wireSchema, wireTools } from '../../src/providers/tool-schema.js';
import { DIALECTS } from '../support/schemas.js';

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

const tool = (inputSchema, name = 't') => ({ name, description: name, inputSchema });
const nodes = (value) =>
  value && typeof value === 'object' ? [value, ...Object.values(value).flatMap(nodes)] : [];

describe.each(['openai', 'anthropic', 'gemini', 'ollama'])('for %s', (dialect) => {
  const ajv = new Ajv2020({ strict: false, logger: false, multipleOfPrecision: 6 });

  test.each(DIALECTS)('%s is valid in 2020-12, and allows what it did', (_, inputSchema, good) => {
    const [{ schema }] = wireTools([tool(inputSchema)], dialect);
    // Compiling checks the meta-schema, each reference and each pattern.
    const validate = ajv.compile(schema);
    expect(good.filter((value) => !validate(value))).toEqual([]);
    expect(JSON.stringify(wireSchema(tool(structuredClone(inputSchema)), dialect))).toBe(
      JSON.stringify(schema),
    );
  });

  test('a reference into a branch of the root still leads to its schema', () => {
    const to = { type: 'object', properties: { city: string } };
    const anyOf = [kind('ship', { to }), kind('collect', { from: { $ref: '#/anyOf/0/properties/to' } })];
    const validate = ajv.compile(wireSchema(tool({ anyOf }), dialect));
    expect(validate({ kind: 'collect', from: { city: 'Faro' } })).toBe(true);
    expect(validate({ kind: 'collect', from: { city: 1 } })).toBe(false);
  });

  test('a tool that cannot be converted is left out alone, with a warning', () => {
    const warnings = [];
    const tools = [tool({}, 'a'), tool({ properties: { v: { $ref: '#/gone' } } }, 'b'), tool({}, 'c')];
    expect(wireTools(tools, dialect, (text) => warnings.push(text)).map(({ name }) => name)).toEqual([
      'a',
      'c',
    ]);
    expect(warnings).toEqual([expect.stringMatching(/"b" is left out.*#\/gone/)]);
  });

  test('references that double at each level do not blow the schema up', () => {
    const level = (n) => ({ $ref: `#/$defs/L${n}` });
    const levels = Array.from({ length: 40 }, (_, n) => [`L${n}`, { allOf: [level(n + 1), level(n + 1)] }]);
    const inputSchema = {
      ...level(0),
      properties: { v: level(0) },
      $defs: { ...Object.fromEntries(levels), L40: {} },
    };
    expect(JSON.stringify(wireSchema(tool(inputSchema), dialect)).length).toBeLessThan(200_000);
  });
});

test.each([
  [
    { ...string, pattern: '^[a-z]+$' },
    { ...string, pattern: '^[a-z]+$' },
  ],
  [{ description: 'A name.', pattern: '^\\p{L}+$' }, { description: 'A name.\nMust match ^\\p{L}+$' }],
  [{ format: 'email', pattern: '^(?!\\.).+@.+$' }, { format: 'email' }],
  [
    { type: 'integer', minimum: 0, maximum: 2 ** 63 },
    { type: 'integer', minimum: 0 },
  ],
  [{ ...string, default: null }, string],
  [true, {}],
])('the property %j is sent as %j', (v, expected) => {
  expect(wireSchema(tool({ properties: { v } })).properties.v).toEqual(expected);
});

test('a key that Anthropic refuses gets an alias, and the tool gets its own key back', () => {
  const rows = { type: 'array', items: { properties: { 名前: string } } };
  const odata = tool({ properties: { $filter: string, 'page[size]': string, rows }, required: ['$filter'] });
  const schema = wireSchema(odata, 'anthropic');
  const keys = nodes(schema).flatMap((node) => Object.keys(node.properties ?? {}));
  for (const key of keys) expect(key).toMatch(/^[a-zA-Z0-9_.-]{1,64}$/);
  const [filter, size, , name] = keys;
  expect(schema.required).toEqual([filter]);
  expect(schema.properties[filter].description).toBe('Stands for "$filter".');

  const json = JSON.stringify({ [filter]: size, [size]: '5', rows: [{ [name]: 'a' }] });
  expect(toolCallOf({ id: '1', name: 't', json }, [odata], false).input).toEqual({
    $filter: size,
    'page[size]': '5',
    rows: [{ 名前: 'a' }],
  });
});

test('Gemini gets no keyword beside a reference, and no loop of required properties', () => {
  const filter = { $ref: '#/$defs/Filter' };
  const not = {
    properties: { not: filter, any: { type: 'array', items: filter } },
    required: ['not', 'any'],
  };
  const inputSchema = {
    properties: { v: { ...filter, title: 'V' } },
    required: ['v'],
    $defs: { Filter: { anyOf: [string, not] } },
  };
  const schema = wireSchema(tool(inputSchema), 'gemini');
  expect(schema).toMatchObject({ properties: { v: { title: 'V', anyOf: [filter] } }, required: ['v'] });
  expect(schema.$defs.Filter.anyOf[1]).toMatchObject({
    properties: { not: { ...filter, description: 'Required.' } },
    required: ['any'],
  });
});

test('Ollama gets definitions written out, in the keywords that it reads', () => {
  const inputSchema = {
    properties: { v: { $ref: '#/$defs/V', description: 'Mode' } },
    $defs: { V: { oneOf: [{ const: 'a' }] } },
  };
  expect(wireSchema(tool(inputSchema), 'ollama')).toEqual({
    type: 'object',
    properties: { v: { description: 'Mode', anyOf: [{ enum: ['a'] }] } },
  });
});
