import { defineTool } from 'ganglion';
import { defineCapability } from 'ganglion/neuron';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { z as z3 } from 'zod3';
import { callTo, lastText, scriptedEngine, testNeuron } from '../support/engine.js';

const NAME = 'core/t';

/** Makes each call, and gives what the tool ran with, what a person was shown and what the model was told. */
async function call(
  input,
  given: object[],
  { where = 'local', requiresApproval = false, approves = true } = {},
) {
  const { engine, model } = scriptedEngine([...given.map((value) => callTo(NAME, value)), 'Done.']);
  const ran: unknown[] = [];
  const shown: unknown[] = [];
  const execute = (value) => ran.push(value);
  const fields = { description: 'A tool', input, requiresApproval };
  engine.onApproval((request) => shown.push(request.input) > 0 && approves);
  if (where === 'local') await engine.registry.register(defineTool({ name: NAME, ...fields, execute }));
  else await testNeuron(engine, defineCapability({ type: NAME, ...fields }), execute);
  const { metadata } = await engine.run('Go');
  const told = lastText(model.requests.at(-1));
  const offered = model.requests[0].tools.find(({ name }) => name === NAME).inputSchema;
  return { ran, shown, told, offered, codes: metadata.toolCalls.map(({ errorCode }) => errorCode) };
}

describe.each([
  ['zod 4', z],
  ['zod 3', z3],
])('%s', (_, z) => {
  describe.each([
    { where: 'local', requiresApproval: false },
    { where: 'local', requiresApproval: true },
    { where: 'neuron', requiresApproval: false },
    { where: 'neuron', requiresApproval: true },
  ])('%j', (options) => {
    test('takes what its JSON Schema would refuse', async () => {
      const input = z.object({
        json: z.preprocess((text) => JSON.parse(text), z.object({ a: z.number() })),
        count: z.coerce.number(),
        mode: z.enum(['a', 'b']).catch('a'),
        code: z.string().regex(/^abc:$/i),
        name: z.string().trim().max(2),
      });
      const given = { json: '{"a":1}', count: '5', mode: 'c', code: 'ABC:', name: ' ab ' };
      const { ran } = await call(input, [given], options);
      expect(ran).toEqual([{ json: { a: 1 }, count: 5, mode: 'a', code: 'ABC:', name: 'ab' }]);
    });

    test('refuses in its own words', async () => {
      const input = z.object({ n: z.number().refine(async (n) => n % 2 === 0, 'must be even') });
      expect(await call(input, [{ n: 1 }], options)).toMatchObject({
        ran: [],
        codes: ['TOOL_INVALID_INPUT'],
        told: 'Error: Invalid arguments for core/t: n: must be even. It was not run.',
      });
    });

    test('makes a generated default for each call, and does not show it to the model', async () => {
      const input = z.object({
        n: z.number(),
        id: z.string().default(() => crypto.randomUUID()),
        day: z.string().default(() => new Date().toISOString().slice(0, 10)),
        at: z.number().default(() => Math.floor(Date.now() / 1000)),
        size: z.number().default(20),
      });
      const { ran, offered, shown } = await call(input, [{ n: 1 }, { n: 2 }], options);
      expect(new Set(ran.map(({ id }) => id)).size).toBe(2);
      expect(JSON.stringify(offered).match(/"default":[^,}]*/g)).toEqual(['"default":20']);
      expect(shown.map(({ size }) => size)).toEqual(options.requiresApproval ? [20, 20] : []);
    });
  });

  test('a person sees the JSON that runs, and each transform runs on it once', async () => {
    const seen: unknown[] = [];
    const id = z.string().default(() => crypto.randomUUID());
    const input = z.object({
      id,
      euros: z.number().transform((euros) => seen.push(euros) && euros * 100),
      at: z.coerce.date().default(() => new Date()),
      lines: z.array(
        z.discriminatedUnion('kind', [
          z.object({ kind: z.literal('a') }),
          z.object({ kind: z.literal('b'), id }),
        ]),
      ),
      byName: z
        .record(
          z.string(),
          z.lazy(() => z.object({ id })),
        )
        .nullable(),
    });
    const given = { euros: 3, lines: [{ kind: 'a' }, { kind: 'b' }], byName: { x: {} }, extra: 1 };
    const { ran, shown } = await call(input, [given], { requiresApproval: true });
    const made = expect.any(String);
    const [{ extra, ...json }] = shown;
    expect(json).toEqual({
      id: made,
      euros: 3,
      at: made,
      lines: [{ kind: 'a' }, { kind: 'b', id: made }],
      byName: { x: { id: made } },
    });
    expect(ran).toEqual([{ ...json, euros: 300, at: new Date(json.at) }]);
    expect(seen).toEqual([3]);
  });

  test('a person is shown no key that the tool will not get, and what replaces a bad value', async () => {
    const row = z.object({ id: z.number() });
    const input = z.object({
      rows: z.array(row).optional(),
      open: row.passthrough(),
      both: row.and(z.object({ name: z.string() })),
      either: z.union([z.string(), row]),
      mode: z.enum(['a', 'b']).catch('a'),
    });
    const extra = { id: 1, dryRun: true };
    const given = {
      ...extra,
      rows: [extra],
      open: extra,
      both: { ...extra, name: 'n' },
      either: extra,
      mode: 'c',
    };
    const taken = {
      rows: [{ id: 1 }],
      open: extra,
      both: { id: 1, name: 'n' },
      either: { id: 1 },
      mode: 'a',
    };
    const { shown, ran } = await call(input, [given], { requiresApproval: true });
    expect([shown, ran]).toEqual([[taken], [taken]]);
  });

  test('nobody is asked about an invalid call, and a denied one runs no transform', async () => {
    const seen: unknown[] = [];
    const input = z.object({
      n: z.number().refine((n) => n > 0),
      to: z.string().transform((to) => seen.push(to)),
    });
    const given = [{ n: 0, to: 'a' }, { n: 1 }, { n: 1, to: 'a' }];
    expect(await call(input, given, { requiresApproval: true, approves: false })).toMatchObject({
      codes: ['TOOL_INVALID_INPUT', 'TOOL_INVALID_INPUT', 'TOOL_DENIED'],
      shown: [{ n: 1, to: 'a' }],
    });
    expect(seen).toEqual([]);
  });

  test('filling in defaults never changes what the schema gives', async () => {
    const loud = (text) => `${text}!`;
    const input = z.object({
      before: z.string().default('a').transform(loud),
      after: z.string().transform(loud).default('a'),
      optional: z.string().default('a').optional(),
      nested: z.object({ a: z.number().default(1) }).default({}),
      padded: z.string().trim().default(' a '),
      big: z.coerce.bigint().default(2n ** 70n),
      set: z.set(z.string()).default(() => new Set(['a'])),
    });
    expect((await call(input, [{}], { requiresApproval: true })).ran).toEqual([input.parse({})]);
  });
});

test('another Standard Schema decides alone too', async () => {
  const validate = ({ n, id = crypto.randomUUID() }) =>
    Number(n) > 0
      ? { value: { n: Number(n), id } }
      : { issues: [{ message: 'too small', path: [{ key: 'n' }] }] };
  const describe = () => ({ type: 'object', properties: { n: { type: 'number' } } });
  const input = {
    '~standard': { version: 1, vendor: 'ours', validate, jsonSchema: { input: describe, output: describe } },
  };
  const { ran, shown, codes, offered } = await call(input, [{ n: 0 }, { n: '2' }], {
    requiresApproval: true,
  });
  expect(offered).toEqual(describe());
  expect(codes).toEqual(['TOOL_INVALID_INPUT', undefined]);
  expect(shown).toEqual([{ n: '2', id: expect.any(String) }]);
  expect(ran).toEqual([{ n: 2, id: shown[0].id }]);
});

test("a neuron's list input keeps its references under the key that models use", async () => {
  const { engine, model } = scriptedEngine([
    callTo(NAME, { input: [['a']] }),
    callTo(NAME, { input: [1, [2]] }),
    'Done.',
  ]);
  const inputSchema = { type: 'array', items: { anyOf: [{ type: 'number' }, { $ref: '#' }] } };
  await testNeuron(engine, { type: NAME, description: 'Nests', inputSchema }, (input) => input);
  await engine.run('Go');
  expect(model.requests.slice(1).map(lastText)).toEqual([
    expect.stringContaining('Invalid arguments'),
    '[1,[2]]',
  ]);
});
