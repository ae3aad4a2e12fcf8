import { describe, expect, test } from 'vitest';
import { userText } from '../../src/protocol/messages.js';
import { callRules } from '../../src/providers/call-rules.js';
import { serverOf } from '../../src/providers/openai/presets.js';
import { ResponsesReply } from '../../src/providers/openai/responses-reply.js';
import { responsesRequest } from '../../src/providers/openai/responses-request.js';
import { addTool, collect, shownText, testEngine } from '../support/engine.js';
import { modelServer } from '../support/model-server.js';

const PNG = 'iVBORw0KGgoAAAAN';
const request = { model: 'm', messages: [userText('Hi')], tools: [] };
const message = (text, more = {}) => ({ type: 'message', content: [{ type: 'output_text', text }], ...more });
const call = (call_id, json, name = 'look') => ({
  type: 'function_call',
  id: `fc_${call_id}`,
  call_id,
  name,
  arguments: json,
});
const thought = (id) => ({
  type: 'reasoning',
  id,
  encrypted_content: `sealed-${id}`,
  summary: [{ type: 'summary_text', text: 'Hm' }],
});
const delta = (text) => ({ type: 'response.output_text.delta', output_index: 0, delta: text });
const completed = (...output) => ({ type: 'response.completed', response: { status: 'completed', output } });
const incomplete = (reason, ...output) => ({
  type: 'response.incomplete',
  response: { status: 'incomplete', incomplete_details: { reason }, output },
});
function bodyFor(more, rules = {}) {
  const server = serverOf({ models: { '*': rules } });
  const asked = { ...request, ...more };
  return JSON.parse(
    JSON.stringify(responsesRequest(asked, server, callRules(server, 'openai', asked, {}), true)),
  );
}

function replyTo(events, requireFinishReason = true) {
  const heard = { text: '', reasoning: '' };
  const reply = new ResponsesReply('openai', request, {
    onText: (text) => {
      heard.text += text;
    },
    onReasoning: (text) => {
      heard.reasoning += text;
    },
  });
  for (const event of events) reply.add(event);
  return { ...reply.finish(requireFinishReason), heard };
}

async function engineOn(steps, options = {}) {
  const { url, requests } = await modelServer(steps);
  const providers = { openai: { apiKey: 'key', baseURL: url, api: 'responses', ...options } };
  return { engine: testEngine({ providers, models: { retryDelayMs: 0 } }), requests };
}

describe('through the engine', () => {
  test('reasoning goes back sealed and in order, and nothing is stored upstream', async () => {
    const output = [
      thought('rs_1'),
      message('Looking', { phase: 'commentary' }),
      call('a', '{"at":1}'),
      thought('rs_2'),
      call('b', ''),
    ];
    const { engine, requests } = await engineOn([[completed(...output)], [completed(message('Done'))]]);
    await addTool(engine, 'look', () => 'seen');
    expect((await engine.run('Look')).content).toBe('Done');
    const { body } = requests[1];
    expect(body).toMatchObject({ store: false, include: ['reasoning.encrypted_content'] });
    expect(body.input.slice(1)).toEqual([
      thought('rs_1'),
      { role: 'assistant', content: 'Looking', phase: 'commentary' },
      { type: 'function_call', call_id: 'a', name: 'look', arguments: '{"at":1}' },
      thought('rs_2'),
      { type: 'function_call', call_id: 'b', name: 'look', arguments: '{}' },
      { type: 'function_call_output', call_id: 'a', output: 'seen' },
      { type: 'function_call_output', call_id: 'b', output: 'seen' },
    ]);
  });

  test('a call that was cut off is answered with an error, and not run', async () => {
    const { engine, requests } = await engineOn([
      [incomplete('max_output_tokens', call('a', '{"path":"Hel'))],
      [completed(message('Sorry'))],
    ]);
    const ran = await addTool(engine, 'look', () => 'seen');
    await engine.run('Look');
    expect(ran).toEqual([]);
    expect(requests[1].body.input.slice(1)).toMatchObject([
      { arguments: '{}' },
      { output: expect.stringContaining('cut off') },
    ]);
  });

  test.each([
    ['ends early', []],
    ['fails', [{ type: 'response.failed', response: { error: { code: 'server_error', message: 'no' } } }]],
  ])('a stream that %s is retried, and its text is void', async (_, ending) => {
    const { engine, requests } = await engineOn([
      [delta('Half'), ...ending],
      [delta('Whole'), completed(message('Whole'))],
    ]);
    expect(shownText(await collect(engine.runStream('Hi')))).toBe('Whole');
    expect(requests[1].body).toEqual(requests[0].body);
  });

  test('a provider may opt out of the terminal event', async () => {
    const { engine } = await engineOn([[delta('All '), delta('of it')]], { requireFinishReason: false });
    expect((await engine.run('Hi')).content).toBe('All of it');
  });
});

describe('replies', () => {
  test('a whole response gives its text, reasoning, image and usage, and hosted tools are passed over', () => {
    const hosted = { type: 'tool_search_call', arguments: { query: 'q' }, result: [] };
    const image = { type: 'image_generation_call', result: PNG, output_format: 'webp' };
    const usage = {
      input_tokens: 30,
      output_tokens: 9,
      input_tokens_details: { cached_tokens: 20 },
      output_tokens_details: { reasoning_tokens: 4 },
    };
    expect(
      replyTo([{ status: 'completed', output: [thought('rs'), hosted, image, message('Here')], usage }]),
    ).toMatchObject({
      message: {
        content: [
          { type: 'reasoning' },
          { type: 'image', mimeType: 'image/webp', data: PNG },
          { text: 'Here' },
        ],
      },
      usage: { input: 30, output: 9, cacheRead: 20, reasoning: 4 },
      heard: { text: 'Here', reasoning: 'Hm' },
    });
  });

  test('calls that share an id are told apart', () => {
    const [first, second] = replyTo([completed(call('a', '{}'), call('a', '{}'))]).message.content;
    expect([first.id, second.id]).toEqual(['a', expect.stringMatching(/^call_/)]);
  });

  test('items come from the stream when the last event does not repeat them', () => {
    const added = { type: 'response.output_item.added', output_index: 1, item: call('a', '') };
    const json = { type: 'response.function_call_arguments.delta', output_index: 1, delta: '{"at":1}' };
    expect(replyTo([delta('So'), added, json, completed()]).message.content).toMatchObject([
      { text: 'So' },
      { id: 'a', input: { at: 1 } },
    ]);
  });

  test.each([
    ['refusal', completed({ type: 'message', content: [{ type: 'refusal', refusal: 'No' }] })],
    ['refusal', incomplete('content_filter', message('No'))],
    ['length', incomplete('max_output_tokens', message('No'))],
  ])('an ending is a %s (%#)', (finishReason, event) => {
    expect(replyTo([event])).toMatchObject({ finishReason, heard: { text: 'No' } });
  });

  test.each([
    ['PROVIDER_RATE_LIMITED', { type: 'error', code: 'rate_limit_exceeded', message: 'Slow down' }],
    [
      'PROVIDER_REJECTED',
      { type: 'response.failed', response: { error: { code: 'context_length_exceeded' } } },
    ],
    ['PROVIDER_REJECTED', { status: 'failed', output: [], error: { code: 'invalid_prompt' } }],
    ['PROVIDER_UNAVAILABLE', { status: 'cancelled', output: [] }],
  ])('a failure is %s (%#)', (code, event) => {
    expect(() => replyTo([event])).toThrow(expect.objectContaining({ code }));
  });
});

describe('requests', () => {
  test('reasoning that led to nothing is not sent back', () => {
    const { message: cut } = replyTo([incomplete('max_output_tokens', thought('rs'))]);
    expect(bodyFor({ messages: [userText('Hi'), cut, userText('Well?')] }).input).toMatchObject([
      { role: 'user', content: [{ text: 'Hi' }, { text: 'Well?' }] },
    ]);
  });

  test("another provider's history gets valid ids and names, and loses its reasoning", () => {
    const id = 'functions.docs.create:0';
    const { message: own } = replyTo([completed(thought('rs'), call(id, '{}', 'docs.create'))]);
    const messages = [
      { ...own, origin: { provider: 'other', model: 'm' } },
      { role: 'tool', callId: id, content: [] },
    ];
    const { input, tools } = bodyFor({
      messages,
      tools: [{ name: 'docs.create', description: '', inputSchema: { oneOf: [] } }],
    });
    expect(input).toMatchObject([{ name: tools[0].name, call_id: input[1].call_id }, { output: '' }]);
    expect(input[0].name + input[0].call_id).toMatch(/^[\w-]+$/);
    expect([tools[0].strict, tools[0].parameters]).toEqual([false, { type: 'object', properties: {} }]);
  });

  test('images and files go in from a user and from a tool', () => {
    const pdf = btoa('%PDF-1.7');
    const content = [
      { type: 'image', data: PNG },
      { type: 'file', data: pdf },
      { type: 'file', url: 'https://example.com/a.pdf' },
      { type: 'file', name: 'a.csv', data: btoa('a,b') },
    ];
    const sent = [
      { type: 'input_image', image_url: `data:image/png;base64,${PNG}`, detail: 'auto' },
      { type: 'input_file', filename: 'file.pdf', file_data: `data:application/pdf;base64,${pdf}` },
      { type: 'input_file', file_url: 'https://example.com/a.pdf' },
      { type: 'input_text', text: 'File a.csv:\na,b' },
    ];
    const messages = [
      { role: 'user', content },
      { role: 'tool', callId: 'a', content },
    ];
    expect(bodyFor({ messages }).input).toMatchObject([{ content: sent }, { output: sent }]);
    expect(JSON.stringify(bodyFor({ messages }, { vision: false }))).not.toContain(PNG);
  });

  test.each([
    { type: 'image', mimeType: 'image/tiff', data: 'SUkqAA==' },
    { type: 'file', mimeType: 'application/zip', data: btoa('PK\0') },
  ])('$mimeType, which the API refuses, becomes a note', (part) => {
    expect(bodyFor({ messages: [{ role: 'user', content: [part] }] }).input[0].content).toEqual([
      { type: 'input_text', text: expect.stringContaining(`cannot read ${part.mimeType}`) },
    ]);
  });

  test("a model's rules add to the request and take from it", () => {
    const responseSchema = { type: 'object', properties: { n: { type: 'number' } } };
    const asked = {
      responseSchema,
      temperature: 0,
      tools: [{ name: 'look', description: '', inputSchema: {} }],
    };
    const body = { tools: [{ type: 'image_generation' }], text: { verbosity: 'low' } };
    expect(bodyFor(asked, { body })).toMatchObject({
      temperature: 0,
      tools: [{ name: 'look' }, { type: 'image_generation' }],
      text: { verbosity: 'low', format: { type: 'json_schema', schema: responseSchema } },
    });
    const bare = bodyFor(asked, { omit: ['temperature'], structuredOutput: false, replayReasoning: false });
    expect(Object.keys(bare)).toEqual(['model', 'input', 'tools', 'store', 'stream']);
  });
});
