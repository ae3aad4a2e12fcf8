import { defineTool } from 'ganglion';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { addTool, callTo, lastText, scriptedEngine, untilAbort } from '../support/engine.js';

/** The model calls `act`, then repeats what it was told. */
async function acting(descriptor = {}, config = {}, execute = () => 'acted') {
  const { engine, model } = scriptedEngine([callTo('act', { n: 'one' }), lastText], config);
  return { engine, model, calls: await addTool(engine, 'act', execute, descriptor) };
}

test.each([
  ['a missing scope', { sideEffect: 'write' }, {}, { scopes: ['read'] }, 'TOOL_FORBIDDEN'],
  ['no scopes at all', {}, {}, { scopes: [] }, 'TOOL_FORBIDDEN'],
  ["the tool's own scopes", { scopes: ['billing'] }, {}, { scopes: ['read', 'write'] }, 'TOOL_FORBIDDEN'],
  ["the engine's allow-list", {}, { tools: { allow: ['other*'] } }, {}, 'TOOL_FORBIDDEN'],
  ["the request's allow-list", {}, {}, { allowTools: [] }, 'TOOL_FORBIDDEN'],
  [
    'invalid arguments',
    { inputSchema: { properties: { n: { type: 'number' } } } },
    {},
    {},
    'TOOL_INVALID_INPUT',
  ],
  ['approval that nothing can give', { requiresApproval: true }, {}, {}, 'TOOL_DENIED'],
  ['global approval', {}, { runtime: { toolLoop: { requireApprovalGlobal: true } } }, {}, 'TOOL_DENIED'],
])(
  '%s keeps the tool from running, and the model is told',
  async (_, descriptor, config, context, errorCode) => {
    const { engine, model, calls } = await acting(descriptor, config);
    const output = await engine.run('Act', context);
    expect(calls).toEqual([]);
    expect(output.metadata.toolCalls).toMatchObject([{ success: false, errorCode }]);
    expect(model.requests[1].messages.at(-1)).toMatchObject({ role: 'tool', isError: true });
    expect(model.requests[0].tools.some(({ name }) => name === 'act')).toBe(errorCode !== 'TOOL_FORBIDDEN');
  },
);

test('an unknown tool gets an error result that names the nearest', async () => {
  const { engine } = scriptedEngine([callTo('serch'), lastText]);
  await addTool(engine, 'search', () => '');
  expect((await engine.run('Go')).content).toMatch(/no tool named "serch".*"search"/);
});

test.each([
  ['throws', () => JSON.parse('{'), 'TOOL_FAILED'],
  ['hangs', () => new Promise(() => {}), 'TOOL_TIMEOUT'],
  ['returns what is not JSON', () => 1n, 'TOOL_INVALID_OUTPUT'],
])('a tool that %s is an error result, and the run goes on', async (_, execute, errorCode) => {
  const { engine } = await acting({ timeout: 20 }, {}, execute);
  expect(await engine.run('Act')).toMatchObject({
    status: 'success',
    metadata: { toolCalls: [{ errorCode }] },
  });
});

test('parallel calls run together, and their results keep the order of the calls', async () => {
  const { engine, model } = scriptedEngine([{ toolCalls: [{ name: 'slow' }, { name: 'fast' }] }, 'ok']);
  let release;
  await addTool(engine, 'slow', () => new Promise((resolve) => (release = resolve)));
  await addTool(engine, 'fast', () => release('slow') ?? 'fast');
  await engine.run('Go');
  expect(model.requests[1].messages.slice(-2).map(({ content }) => content[0].text)).toEqual([
    'slow',
    'fast',
  ]);
});

test('defineTool parses its input with the zod schema', async () => {
  const { engine } = scriptedEngine([callTo('shout', { word: 'hi' }), lastText]);
  const input = z.object({
    word: z.string().transform((word) => word.toUpperCase()),
    marks: z.number().default(2),
  });
  await engine.registry.register(
    defineTool({
      name: 'shout',
      description: 'Shouts',
      input,
      execute: ({ word, marks }) => word + '!'.repeat(marks),
    }),
  );
  expect((await engine.run('Go')).content).toBe('HI!!');
});

describe('approval', () => {
  test.each([
    [() => true, 'acted'],
    [() => ({ approved: false, reason: 'too risky' }), 'too risky'],
    [() => 'yes', 'denied'],
    [() => JSON.parse('{'), 'handler failed'],
  ])('the handler %s leads to %j', async (handler, told) => {
    const { engine } = await acting({ requiresApproval: true });
    engine.onApproval(handler);
    expect((await engine.run('Act')).content).toContain(told);
  });

  test('a reader answers the chunk, once', async () => {
    const { engine, calls } = await acting({ requiresApproval: true });
    for await (const chunk of engine.runStream('Act')) {
      if (chunk.type !== 'approval-request') continue;
      expect([chunk.request, calls]).toMatchObject([{ tool: 'act', input: { n: 'one' } }, []]);
      expect([
        await engine.approve(chunk.request.id, true),
        await engine.approve(chunk.request, false),
      ]).toEqual([true, false]);
    }
    expect(calls).toHaveLength(1);
  });

  test('waiting for a person counts toward no time budget', async () => {
    const { engine } = await acting({ requiresApproval: true }, { budget: { maxWallTimeMs: 1000 } });
    const clock = scriptedEngine([(_, { signal }) => untilAbort(signal)], {
      budget: { maxWallTimeMs: 1100 },
    });
    engine.onApproval(async () => (await clock.engine.run('Wait')).error.code === 'BUDGET_EXHAUSTED');
    expect((await engine.run('Act')).content).toBe('acted');
  });
});
