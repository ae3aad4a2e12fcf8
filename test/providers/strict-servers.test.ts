import { describe, expect, test } from 'vitest';
import { addTool, testEngine } from '../support/engine.js';
import { png } from '../support/images.js';
import { strictServer } from '../support/model-server.js';
import { FAMILIES } from '../support/strict/server.js';

const HALF = 'cut \ud83d';
const LONG = 'word '.repeat(80_000);
const JUNK = Buffer.from('not an image').toString('base64');
const OBJECT = { type: 'object' };
const DANGLING = { ...OBJECT, properties: { a: { $ref: '#/$defs/gone' } } };
const TUPLE = { ...OBJECT, properties: { at: { type: 'array', items: [{ type: 'number' }] } } };
const many = (length: number, make) => Array.from({ length }, (_, index) => make(index));

const user = (content) => ({ role: 'user', content });
const assistant = (content, rest = {}) => ({ role: 'assistant', content, ...rest });
const hi = user('Hi');
const saying = (...messages) => ({ messages });

const chatTool = (name = 'look', parameters: object = OBJECT) => ({
  type: 'function',
  function: { name, parameters },
});
const chatCall = (id = 'c1', input: unknown = '{}') =>
  assistant('', { tool_calls: [{ id, function: { name: 'look', arguments: input } }] });
const chatResult = (id = 'c1', content: unknown = 'ok') => ({ role: 'tool', tool_call_id: id, content });
const chatImage = (data: string) => [
  { type: 'image_url', image_url: { url: `data:image/png;base64,${data}` } },
];

const flatTool = (name?: string, schema?: object) => ({
  type: 'function',
  ...chatTool(name, schema).function,
});
const reasoning = (encrypted_content?: string) => ({ type: 'reasoning', id: 'rs_1', encrypted_content });

const claudeTool = (input_schema: object, name = 'look') => ({ tools: [{ name, input_schema }] });
const claudeCall = (id = 't1') => assistant([{ type: 'tool_use', id, name: 'look', input: {} }]);
const claudeResult = (rest = {}) =>
  user([{ type: 'tool_result', tool_use_id: 't1', content: 'ok', ...rest }]);
const claudeImage = (data: string) => ({
  type: 'image',
  source: { type: 'base64', media_type: 'image/png', data },
});

const parts = (role: string, ...given) => ({ role, parts: given });
const asking = parts('user', { text: 'Hi' });
const geminiCall = (thoughtSignature?: string) =>
  parts('model', { functionCall: { name: 'look' }, thoughtSignature });
const geminiResult = parts('user', { functionResponse: { name: 'look', response: { output: 'ok' } } });
const geminiTool = (name: string, parametersJsonSchema: object) => ({
  tools: [{ functionDeclarations: [{ name, parametersJsonSchema }] }],
});

const openaiBreaches = (tool) => ({
  'retired model': { model: 'gpt-4o' },
  'known fields': { top_k: 1 },
  sampling: { temperature: 0.2 },
  'tool count': { tools: many(129, (index) => tool(`t${index}`)) },
  'tool names': { tools: [tool('a.b')] },
  'tool schema': { tools: [tool('look', TUPLE)] },
  'tool choice': { tool_choice: 'none' },
});

/** For each endpoint, a request that passes, and by rule a change that breaks it. A function is given a first reply. */
const ENDPOINTS = [
  {
    family: 'openai',
    api: 'chat',
    path: '/v1/chat/completions',
    valid: { model: 'gpt-5', messages: [hi] },
    breaches: {
      ...openaiBreaches(chatTool),
      unicode: saying(user(HALF)),
      effort: { model: 'gpt-4.1', reasoning_effort: 'low' },
      'image type': saying(user(chatImage(JUNK))),
      'tools need Responses': { model: 'gpt-6-luna', tools: [chatTool()] },
      'output limit': { max_tokens: 10 },
      'empty message': saying(hi, assistant(null), hi),
      'call ids': saying(hi, chatCall('c'.repeat(41)), chatResult('c'.repeat(41))),
      'unanswered call': saying(hi, chatCall(), hi),
      'stray result': saying(hi, chatCall(), chatResult(), chatResult()),
      'image role': saying(hi, chatCall(), chatResult('c1', chatImage(png(1, 1)))),
      window: saying(user(LONG)),
    },
  },
  {
    family: 'openai',
    api: 'responses',
    path: '/v1/responses',
    valid: { model: 'gpt-6-luna', input: [hi], include: ['reasoning.encrypted_content'] },
    breaches: {
      ...openaiBreaches(flatTool),
      unicode: { input: HALF },
      effort: { model: 'gpt-4.1', reasoning: { effort: 'low' } },
      'image type': { input: [user([{ type: 'input_image', image_url: `data:image/png;base64,${JUNK}` }])] },
      'sealing needs reasoning': { model: 'gpt-4.1' },
      'stored item': { input: [hi, reasoning(), assistant('Yes'), hi] },
      'sealed reasoning': { input: [hi, reasoning('of another account'), assistant('Yes'), hi] },
      'lone reasoning': ({ output }) => ({ input: [hi, output[0], hi] }),
      'unanswered call': {
        input: [hi, { type: 'function_call', call_id: 'c1', name: 'look', arguments: '{}' }],
      },
      'stray result': { input: [hi, { type: 'function_call_output', call_id: 'c1', output: 'ok' }] },
      window: { input: LONG },
    },
  },
  {
    family: 'anthropic',
    api: 'messages',
    path: '/v1/messages',
    valid: { model: 'claude-sonnet-5-5', max_tokens: 100, messages: [hi] },
    breaches: {
      'request size': { system: 'x'.repeat(32_000_000) },
      unicode: saying(user(HALF)),
      'known fields': { seed: 1 },
      sampling: { temperature: 0.2 },
      'output limit': { max_tokens: 200_000 },
      'thinking mode': { thinking: { type: 'enabled', budget_tokens: 1_024 } },
      'binding beta': {
        thinking: { type: 'adaptive', block_binding: { prefix_mismatch_behavior: 'drop_block' } },
      },
      'cache marks': {
        system: many(5, () => ({ type: 'text', text: 'a', cache_control: { type: 'ephemeral' } })),
      },
      'tool names': claudeTool(OBJECT, 'a.b'),
      'schema root': claudeTool({ ...OBJECT, anyOf: [OBJECT] }),
      'schema draft': claudeTool(TUPLE),
      'schema keys': claudeTool({ ...OBJECT, properties: { 'ids[]': {} } }),
      'output schema': {
        output_config: { format: { schema: { properties: { ...many(24, () => OBJECT) } } } },
      },
      'empty message': saying(user([]), hi),
      'text blocks': saying(user(' ')),
      'role order': saying(hi, assistant('Well,')),
      'call ids': saying(hi, claudeCall(), claudeResult(), claudeCall(), claudeResult()),
      'unanswered call': saying(hi, claudeCall(), hi),
      'stray result': saying(claudeResult()),
      'error result': saying(hi, claudeCall(), claudeResult({ is_error: true, content: [] })),
      'image type': saying(user([claudeImage(JUNK)])),
      'image bytes': saying(user([claudeImage(png(1, 1, 4_000_000))])),
      'image side': saying(hi, claudeCall(), claudeResult({ content: [claudeImage(png(1, 8_001))] })),
      'many images': saying(user(many(21, () => claudeImage(png(2_001, 1))))),
      signature: ({ content }) =>
        saying(hi, assistant([{ ...content[0], thinking: 'Edited.' }, content[1]]), hi),
      'bound thinking': ({ content }) => ({ system: 'New.', ...saying(hi, assistant(content), hi) }),
      window: saying(user(LONG)),
    },
  },
  {
    family: 'gemini',
    api: 'generateContent',
    path: '/v1beta/models/gemini-flash-latest:generateContent',
    valid: { contents: [asking] },
    breaches: {
      unicode: { contents: [parts('user', { text: HALF })] },
      'known fields': { contents: [parts('user', { text: 'Hi', note: true })] },
      'empty message': { contents: [parts('user')] },
      'tool names': geminiTool('1st', OBJECT),
      'tool schema': geminiTool('look', DANGLING),
      'JSON with tools': {
        path: '/v1beta/models/gemini-2.5-flash:generateContent',
        generationConfig: { responseMimeType: 'application/json' },
        ...geminiTool('look', OBJECT),
      },
      'role order': { contents: [geminiCall(), geminiResult] },
      pairing: { contents: [asking, geminiCall(), asking] },
      'missing signature': { contents: [asking, geminiCall(), geminiResult] },
      signature: { contents: [asking, geminiCall('Zm9yZ2Vk'), geminiResult] },
      'image type': { contents: [parts('user', { inlineData: { mimeType: 'image/png', data: JUNK } })] },
      window: { contents: [parts('user', { text: LONG })] },
    },
  },
  {
    family: 'ollama',
    api: 'chat',
    path: '/api/chat',
    valid: { model: 'llama3.2', stream: false, messages: [hi] },
    breaches: {
      unicode: saying(user(HALF)),
      memory: { options: { num_ctx: 128_000 } },
      thinking: { think: true },
      'text only': saying({ ...hi, images: [png(1, 1)] }),
      'image type': { model: 'llava', ...saying({ ...hi, images: [JUNK] }) },
      'call arguments': saying(hi, chatCall(), chatResult()),
      pairing: saying(hi, chatCall('c1', {}), hi),
      window: saying(user('word '.repeat(4_000))),
    },
  },
  {
    family: 'vllm',
    api: 'chat',
    path: '/v1/chat/completions',
    valid: { model: 'mistral', messages: [hi] },
    breaches: {
      unicode: saying(user(HALF)),
      'text only': saying(user(chatImage(png(1, 1)))),
      'unanswered call': saying(hi, chatCall(), hi),
      'stray result': saying(hi, chatResult()),
      'user after tool': saying(hi, chatCall(), chatResult(), hi),
      'role order': saying(hi, hi),
      window: { max_tokens: 90_000 },
    },
  },
] as const;

async function post(url: string, body: object) {
  const headers = { 'anthropic-version': '2026-10-21' };
  const response = await fetch(url, { method: 'POST', headers, body: JSON.stringify(body) });
  return { status: response.status, json: await response.json() };
}

describe.each(ENDPOINTS)(
  'the strict server of $family, on $api',
  ({ family, api, path, valid, breaches }) => {
    test.each(Object.keys(FAMILIES[family].apis[api].rules))('refuses by its rule "%s"', async (rule) => {
      const server = await strictServer(family, ['Yes'], { window: 90_000 });
      const first = await post(server.url + path, valid);
      expect(first.status).toBe(200);

      const breach = breaches[rule];
      const { path: otherPath = path, ...change } =
        typeof breach === 'function' ? breach(first.json) : breach;
      const { status, json } = await post(server.url + otherPath, { ...valid, ...change });
      expect(server.refusals).toMatchObject([{ rule }]);
      expect(status).toBe(server.refusals[0].status ?? 400);
      expect(json.error.message ?? json.error).toBe(server.refusals[0].message);
    });
  },
);

test('Claude takes its thinking back under the same prefix, but not with a gap', async () => {
  const server = await strictServer('anthropic', () => 'Yes');
  const send = (messages) => post(`${server.url}/v1/messages`, { ...ENDPOINTS[2].valid, messages });
  const history = [hi];
  for (let turn = 0; turn < 3; turn++) history.push(assistant((await send(history)).json.content), hi);
  expect((await send(history.with(1, assistant('Yes')))).status).toBe(200);
  expect(server.refusals).toEqual([]);
  await send(history.with(3, assistant('Yes')));
  expect(server.refusals).toMatchObject([{ rule: 'bound thinking' }]);
});

test('on vLLM, a response format leaves no way to call a tool', async () => {
  const server = await strictServer('vllm', () => ({ text: '{}', calls: [{ name: 'look' }] }));
  const send = async (rest) =>
    (await post(`${server.url}/v1/chat/completions`, { ...saying(hi), tools: [chatTool()], ...rest })).json
      .choices[0];
  expect((await send({})).finish_reason).toBe('tool_calls');
  expect((await send({ response_format: { type: 'json_object' } })).finish_reason).toBe('stop');
});

describe.each([true, false])('with streaming %s', (streaming) => {
  test.each([
    ['openai', 'gpt-5', { api: 'chat' }],
    ['openai', 'gpt-6-luna', { api: 'responses' }],
    ['anthropic', 'claude-sonnet-5-5', {}],
    ['gemini', 'gemini-flash-latest', {}],
    ['ollama', 'qwen3', {}],
    ['vllm', 'mistral', {}],
  ] as const)(
    'the adapter of %s runs a tool loop and a second turn on %s',
    async (provider, model, settings) => {
      const calls = [1, 2].map((n) => ({ name: 'look', input: { n } }));
      const server = await strictServer(provider, [
        { calls },
        ({ turns }) => `Saw ${turns.at(-1).text}`,
        'Bye',
      ]);
      const engine = testEngine({
        providers: { [provider]: { ...server.settings, ...settings, streaming } },
        models: { capabilityMapping: { 'high-reasoning': { provider, model } } },
        memory: { contextTokenLimit: 16_000 },
      });
      await addTool(engine, 'look', ({ n }) => `thing ${n}`);
      expect((await engine.run('Look twice', { sessionId: 's' })).content).toMatch(/Saw thing 2$/);
      expect((await engine.run('Thanks', { sessionId: 's' })).content).toMatch(/Bye$/);
      expect(server.refusals).toEqual([]);
    },
  );
});
