import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { z as z3 } from 'zod3';
import { addTool, callTo, collect, lastText, scriptedEngine, shownText } from '../support/engine.js';

describe.each([
  ['zod 4', z.object({ age: z.number() })],
  ['zod 3', z3.object({ age: z3.number() })],
  ['JSON Schema', { type: 'object', properties: { age: { type: 'number' } }, required: ['age'] }],
  ['JSON Schema made by zod', z.toJSONSchema(z.object({ age: z.number() }))],
])('%s', (_, outputSchema) => {
  test('gives a checked value', async () => {
    const { engine, model } = scriptedEngine(['```json\n{"age": 3}\n```']);
    expect(await engine.run('Go', { outputSchema })).toMatchObject({
      type: 'structured',
      content: '{"age":3}',
      value: { age: 3 },
    });
    expect(model.requests[0].responseSchema.required).toEqual(['age']);
  });

  test('repairs once, with the results of tools in sight', async () => {
    const { engine, model } = scriptedEngine([callTo('look'), '{}', '{"age":3}']);
    await addTool(engine, 'look', () => 'three years old');
    expect(shownText(await collect(engine.runStream('Go', { outputSchema })))).toBe('{"age":3}');
    expect(lastText(model.requests[2])).toContain('age');
    expect(JSON.stringify(model.requests[2].messages)).toContain('three years old');
  });

  test('fails when the repair does not fit either', async () => {
    const { engine } = scriptedEngine(['Three', '{"age":"3"}']);
    expect((await engine.run('Go', { outputSchema })).error.code).toBe('INVALID_OUTPUT');
  });
});

test('a value on which a transform throws is repaired like any other misfit', async () => {
  const { engine } = scriptedEngine(['"nowhere"', '"https://example.com/"']);
  const outputSchema = z.string().transform((address) => new URL(address).host);
  expect((await engine.run('Go', { outputSchema })).value).toBe('example.com');
});

test.each([
  ['a list of one object among words', z.array(z.object({ a: z.number() })), 'Here: [{"a":1}].', [{ a: 1 }]],
  [
    'a transform',
    z.object({ at: z.string().transform((at) => new Date(at)) }),
    '{"at":"2020-01-01"}',
    { at: new Date('2020-01-01') },
  ],
  ['a pattern that only JavaScript accepts', z.string().regex(/^a{$/), '"a{"', 'a{'],
  ['null', z.null(), 'null', null],
])('reads %s', async (_, outputSchema, reply, value) => {
  const { engine } = scriptedEngine([reply]);
  expect(await engine.run('Go', { outputSchema })).toMatchObject({ status: 'success', value });
});

test.each([
  ['a broken JSON Schema', { type: 'nonsense' }],
  ['a zod schema too old to convert', { _def: { typeName: 'ZodObject' } }],
  [
    "another library's schema",
    { type: 'object', '~standard': { vendor: 'other', validate: () => ({ issues: [] }) } },
  ],
])('refuses %s before any model call', async (_, outputSchema) => {
  const { engine, model } = scriptedEngine([]);
  expect((await engine.run('Go', { outputSchema })).error).toMatchObject({
    code: 'INVALID_INPUT',
    message: expect.stringContaining('outputSchema'),
  });
  model.assertDone();
});
