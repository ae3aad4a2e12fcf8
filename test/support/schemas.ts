const string = { type: 'string' };
const number = { type: 'number' };
const draft = (name: string) => ({ $schema: `http://json-schema.org/${name}/schema#` });

type Row = [name: string, schema: Record<string, unknown>, good: object[], bad: object[]];

/** A row about the one property `v`. */
const of = (name: string, v: unknown, good: unknown[], bad: unknown[], root = {}): Row => [
  name,
  { type: 'object', properties: { v }, ...root },
  good.map((v) => ({ v })),
  bad.map((v) => ({ v })),
];
const matching = (pattern: string, good: string[], bad: string[]) =>
  of(`the pattern ${pattern}`, { ...string, pattern }, good, bad);

/** Input schemas as servers send them, each with values that fit and values that do not. */
export const DIALECTS: Row[] = [
  of(
    'draft 4 bounds',
    { ...number, minimum: 0, exclusiveMinimum: true, maximum: 1, exclusiveMaximum: false },
    [0.5, 1],
    [0, 2],
    { ...draft('draft-04'), id: 'http://example.com/tool' },
  ),
  of(
    'a draft 7 tuple',
    { type: 'array', items: [number, string], additionalItems: false },
    [[1, 'a']],
    [['a'], [1, 'a', 2]],
    draft('draft-07'),
  ),
  of(
    'a tuple that claims to be 2020-12',
    { type: 'array', items: [number], additionalItems: string },
    [[1, 'a']],
    [[1, 2]],
    { $schema: 'https://json-schema.org/draft/2020-12/schema' },
  ),
  of(
    'a 2020-12 tuple that claims to be draft 7',
    { type: 'array', prefixItems: [number], items: false },
    [[1]],
    [['a'], [1, 2]],
    draft('draft-07'),
  ),
  of(
    'draft 7 dependencies',
    { dependencies: { a: ['b'], c: { required: ['d'] } } },
    [{ a: 1, b: 1 }],
    [{ a: 1 }, { c: 1 }],
  ),
  of('2019-09 recursion', { anyOf: [number, { $recursiveRef: '#' }] }, [{ v: { v: 1 } }], [{ v: 'a' }], {
    $schema: 'https://json-schema.org/draft/2019-09/schema',
    $recursiveAnchor: true,
  }),
  of('2020-12 recursion', { anyOf: [number, { $dynamicRef: '#node' }] }, [{ v: 1 }], [{ v: 'a' }], {
    $dynamicAnchor: 'node',
  }),
  of('a reference to the root', { type: 'array', items: { $ref: '#' } }, [[{ v: [] }]], [[{ v: 1 }]]),
  of(
    'a reference into a tuple',
    { type: 'array', items: [number, { $ref: '#/properties/v/items/0' }] },
    [[1, 2]],
    [[1, 'a']],
  ),
  of('a reference with escapes', { $ref: '#/definitions/Page%3Ca~1b%3E', minimum: 1 }, [1], ['a', 0], {
    definitions: { 'Page<a/b>': number },
  }),
  of(
    'two definitions of one name',
    { type: 'array', prefixItems: [{ $ref: '#/$defs/A' }, { $ref: '#/definitions/A' }] },
    [[1, 'a']],
    [[1, 1]],
    { $defs: { A: number }, definitions: { A: string } },
  ),
  of(
    'references by id and anchor',
    { type: 'array', prefixItems: [{ $ref: 'n.json' }, { $ref: '#text' }] },
    [[1, 'a']],
    [['a'], [1, 1]],
    {
      $id: 'https://example.com/root.json',
      $defs: {
        n: { $id: 'n.json', $ref: '#/$defs/own', $defs: { own: number } },
        s: { $anchor: 'text', ...string },
      },
    },
  ),
  of('an unused definition that is broken', number, [1], ['a'], { $defs: { Old: { $ref: '#/$defs/Gone' } } }),
  of('OpenAPI components', { $ref: '#/components/schemas/Id', nullable: true }, [1, null], ['a'], {
    components: { schemas: { Id: { ...number, example: 1, xml: { name: 'id' } } } },
  }),
  of(
    'an argument that is a schema',
    { type: 'object', $ref: 'http://json-schema.org/draft-07/schema#' },
    [string],
    [1],
  ),
  of('a nullable enum', { ...string, enum: ['a'], nullable: true }, ['a', null], ['b']),
  of('nullable with no type', { nullable: true, allOf: [number] }, [1, null], ['a']),
  of('not nullable', { nullable: false, allOf: [number] }, [1], [null]),
  of(
    'a property that says it is required',
    { type: 'object', properties: { a: { ...number, required: true }, b: { required: false } } },
    [{ a: 1 }],
    [{}],
  ),
  of(
    'properties named like keywords',
    { properties: { id: number, nullable: string, $ref: string, default: number } },
    [{ id: 1, nullable: 'a' }],
    [{ id: 'a' }, { $ref: 1 }],
  ),
  of(
    'unset keywords, as Go and PHP write them',
    { type: 'object', properties: [], required: null, description: null },
    [{}],
    [1],
  ),
  of('types in capitals', { type: 'ARRAY', items: { type: 'any' } }, [[1]], [1]),
  of('unknown formats and keywords', { ...string, format: 'path', 'x-order': 1, examples: 'a' }, ['a'], [1]),
  of('boolean schemas', { properties: { any: true, none: false } }, [{ any: 1 }], [{ none: 1 }]),
  of('bounds in quotes', { type: 'array', minItems: '1' }, [[1]], [[]]),
  of('a decimal step', { ...number, multipleOf: 0.01 }, [19.99, 0.07], [0.015]),
  matching('^https\\:\\/\\/[\\w-.]+\\_$', ['https://a-b.c_'], ['http://a_']),
  matching('^[\\p{L}\\_\\ ]+$', ['é_ 字'], ['p{L}']),
  matching('^{[a-z]+}$', ['{a}'], ['a']),
  matching('(?i)\\A(?P<word>ab)\\Z', ['AB'], ['abc', 'AabZ']),
  matching('^[[:alpha:]]++$', ['abc'], []),
];
