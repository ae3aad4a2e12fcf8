import Anthropic from '@anthropic-ai/sdk';
import { GoogleGenAI } from '@google/genai';
import { Ollama } from 'ollama';
import OpenAI from 'openai';
import { describe, expect, test } from 'vitest';
import { deferred } from '../../src/util/waiting.js';
import { collect, scriptedEngine, testEngine, untilAbort } from '../support/engine.js';
import { dialects, modelServer } from '../support/model-server.js';

const CHAT = '/v1/chat/completions';
const RESPONSES = '/v1/responses';
const MESSAGES = '/v1/messages';
const GEMINI = '/v1beta/models/m:generateContent';
const messages = [{ role: 'user', content: 'Hi' }];
const said = (part) => ({ messages: [{ role: 'user', content: [part] }] });
const given = (...input) => ({ input });
const parts = (part) => ({ contents: [{ parts: [part] }] });
const tool = (one) => ({ tools: [one] });
const json = (response, body) =>
  void response.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify(body));

/** An engine with an upstream of each family, which answers everything alike. */
async function relaying(answer = (_, response) => json(response, {})) {
  const upstream = await modelServer(Array(200).fill(answer));
  const provider = { apiKey: 'key', baseURL: upstream.url };
  const engine = testEngine({
    providers: { openai: provider, anthropic: provider, gemini: provider, ollama: provider },
  });
  const { url } = await engine.listen({ port: 0 });
  const issue = (who) => engine.issueToken({ userId: 'ann', uses: ['providers', 'sessions'], ...who });
  /** The status of each request in turn. */
  async function statuses(who, requests) {
    const headers = { authorization: `Bearer ${await issue(who)}`, 'content-type': 'application/json' };
    const all = [];
    for (const [path, body] of requests) {
      const model = path.startsWith('/v1beta') || path === '/v1/sessions' ? undefined : 'm';
      const init = { method: 'POST', headers, body: JSON.stringify({ model, ...body }) };
      all.push([path, body, (await fetch(url + path, init)).status]);
    }
    return all;
  }
  return { engine, url, upstream, issue, statuses };
}

const each = (requests, status) => requests.map(([path, body]) => [path, body, status]);

describe('a token that lists models', () => {
  const who = { models: ['m', 'small-*'] };

  test('may use those, in each spelling', async () => {
    const requests = [
      [CHAT, { messages: [{ role: 'assistant', content: 'Hi', model: 'big' }] }],
      [CHAT, { model: 'small-1', models: ['m'], ...tool({ function: { parameters: { model: 'big' } } }) }],
      ['/v1/embeddings', {}],
      ['/v1/messages/count_tokens', {}],
      ['/v1beta/models/small-1:batchEmbedContents', { requests: [{ model: 'models/small-1' }] }],
      ['/api/chat', { model: 'm:latest', stream: false }],
    ];
    expect(await (await relaying()).statuses(who, requests)).toEqual(each(requests, 200));
  });

  test('and no other, wherever it is named', async () => {
    const paths = [CHAT, RESPONSES, MESSAGES, '/embeddings', '/v1/messages/count_tokens', '/api/embed'];
    const requests = [
      ...paths.map((path) => [path, { model: 'big' }]),
      ...['m2', 'ganglion', 'ganglion/agent', 'small-1,big', null, ['m']].map((model) => [CHAT, { model }]),
      [CHAT, { models: ['m', 'big'] }],
      [CHAT, { fallbacks: [{ m: ['big'] }] }],
      [MESSAGES, { fallbacks: [{ model: 'big' }] }],
      [MESSAGES, { fallbacks: 'default' }],
      [MESSAGES, tool({ type: 'advisor_20260301', model: 'big' })],
      [RESPONSES, tool({ type: 'image_generation', model: 'big' })],
      ['/v1beta/models/big:generateContent', { model: 'm' }],
      ['/v1beta/models/tunedModels/m:generateContent', {}],
      ['/v1beta/models/m:batchEmbedContents', { requests: [{ model: 'models/big' }] }],
      ['/api/chat', { MODEL: 'big' }],
      ['/api/generate', { model: 'm:70b' }],
    ];
    const { statuses, upstream } = await relaying();
    expect(await statuses(who, requests)).toEqual(each(requests, 403));
    expect(await statuses({ service: true, models: [] }, [[CHAT, {}]])).toEqual([[CHAT, {}, 403]]);
    expect(upstream.requests).toEqual([]);
  });

  test("sees only those in each family's list", async () => {
    const names = ['big', 'm', 'small-1', 'vast'];
    const { url, issue } = await relaying((_, response) => {
      const path = response.req.url;
      if (path.includes('tags'))
        return json(response, { models: names.map((id) => ({ name: `${id}:latest` })) });
      if (path.includes('v1beta'))
        return json(response, { models: names.map((id) => ({ name: `models/${id}` })) });
      json(response, {
        data: names.map((id) => ({ id })),
        first_id: 'big',
        last_id: 'vast',
        has_more: false,
      });
    });
    const apiKey = await issue({ models: ['m', 'small-*', 'ganglion'] });
    const claude = await new Anthropic({ baseURL: url, apiKey }).models.list();
    const lists = [
      (await new OpenAI({ baseURL: `${url}/v1`, apiKey }).models.list()).data,
      claude.data,
      (await new GoogleGenAI({ apiKey, httpOptions: { baseUrl: url } }).models.list()).page,
      (await new Ollama({ host: url, headers: { Authorization: `Bearer ${apiKey}` } }).list()).models,
    ];
    expect(lists.map((list) => list.map(({ id, name }) => id ?? name))).toEqual([
      ['ganglion', 'm', 'small-1'],
      ['m', 'small-1'],
      ['models/m', 'models/small-1'],
      ['m:latest', 'small-1:latest'],
    ]);
    expect(claude).toMatchObject({ first_id: 'm', last_id: 'small-1' });
  });
});

describe('what is stored with the provider', () => {
  const file = { type: 'file', file_id: 'file_1' };
  const geminiFile = 'https://generativelanguage.googleapis.com/v1beta/files/a';
  const stored = [
    [CHAT, said({ type: 'file', file: { file_id: 'file-1' } })],
    [CHAT, { messages: [{ role: 'assistant', audio: { id: 'audio_1' } }] }],
    [CHAT, { audio: { voice: { id: 'voice_1' } } }],
    [CHAT, { data_sources: [{ type: 'azure_search', parameters: {} }] }],
    [CHAT, { model: 'm@preset/ours' }],
    [CHAT, { messages: [{ role: 'system', content: 'fileid://file-1, fileid://file-2' }] }],
    [CHAT, said({ type: 'image_url', image_url: { url: 'file:///data/a.png' } })],
    [RESPONSES, { previous_response_id: 'resp_1' }],
    [RESPONSES, { conversation: { id: 'conv_1' } }],
    [RESPONSES, { prompt: { id: 'pmpt_1' } }],
    [RESPONSES, given({ type: 'item_reference', id: 'msg_1' })],
    [RESPONSES, given({ id: 'msg_1' })],
    [RESPONSES, given({ type: 'reasoning', id: 'rs_1', summary: [] })],
    [RESPONSES, given({ type: 'image_generation_call', id: 'ig_1' })],
    [
      RESPONSES,
      given({ type: 'function_call_output', output: [{ type: 'input_image', file_id: 'file-1' }] }),
    ],
    [RESPONSES, { type: 'tool_use', ...given({ role: 'user', content: [file] }) }],
    [RESPONSES, tool({ type: 'file_search', vector_store_ids: ['vs_1'] })],
    [RESPONSES, tool({ type: 'code_interpreter', container: 'cntr_1' })],
    [RESPONSES, tool({ type: 'code_interpreter', container: { type: 'auto', file_ids: ['file-1'] } })],
    [
      RESPONSES,
      tool({ type: 'shell', environment: { type: 'container_reference', container_id: 'cntr_1' } }),
    ],
    [
      RESPONSES,
      tool({ type: 'shell', environment: { skills: [{ type: 'skill_reference', skill_id: 's' }] } }),
    ],
    [RESPONSES, tool({ type: 'mcp', tunnel_id: 'tunnel_1' })],
    [MESSAGES, said({ type: 'document', source: file })],
    [MESSAGES, said({ type: 'tool_result', content: [{ type: 'image', source: file }] })],
    ['/v1/messages/count_tokens', said({ type: 'container_upload', file_id: 'file_1' })],
    [MESSAGES, { container: 'container_1' }],
    [MESSAGES, { container: { id: 'container_1' } }],
    [MESSAGES, { container: { skills: [{ type: 'custom', skill_id: 'skill_1' }] } }],
    [MESSAGES, { thread: { type: 'continue', previous_message_id: 'msg_1' } }],
    [GEMINI, { cachedContent: 'cachedContents/a' }],
    [GEMINI, { cached_content: 'cachedContents/a' }],
    [GEMINI, parts({ fileData: { fileUri: geminiFile } })],
    [GEMINI, { system_instruction: { parts: { file_data: { file_uri: 'files/a' } } } }],
    [GEMINI, parts({ functionResponse: { parts: [{ fileData: { fileUri: 'gs://bucket/a' } }] } })],
    [GEMINI, tool({ fileSearch: { fileSearchStoreNames: ['fileSearchStores/a'] } })],
    [GEMINI, tool({ retrieval: { vertexRagStore: {} } })],
  ];

  test('is out of reach of a confined token, also through a run', async () => {
    const { statuses, upstream } = await relaying();
    const requests = [
      ...stored,
      [CHAT, { model: 'ganglion', ...said({ type: 'image_url', image_url: { url: geminiFile } }) }],
      ['/v1/sessions', { input: [{ type: 'image', url: geminiFile }] }],
    ];
    expect(await statuses({}, requests)).toEqual(each(requests, 403));
    expect(upstream.requests).toEqual([]);
  });

  test("and within a service's", async () => {
    expect(await (await relaying()).statuses({ service: true }, stored)).toEqual(each(stored, 200));
  });

  test('is not seen in text, schemas, arguments or public addresses', async () => {
    const words = { file_id: 'a', conversation: 'b', container: 'c', url: 'gs://d', prompt: { id: 'e' } };
    const schema = { type: 'object', properties: words };
    const requests = [
      [CHAT, said({ type: 'text', text: `fileid://a is in ${JSON.stringify(words)}` })],
      [
        CHAT,
        {
          metadata: words,
          response_format: { json_schema: { schema } },
          ...tool({ function: { parameters: schema } }),
        },
      ],
      [CHAT, said({ type: 'image_url', image_url: { url: 'https://example.com/files/a.png' } })],
      [CHAT, said({ type: 'file', file: { file_data: 'data:application/pdf;base64,AAAA', file_id: null } })],
      [
        RESPONSES,
        {
          previous_response_id: null,
          text: { format: { schema } },
          ...tool({ container: { type: 'auto' } }),
        },
      ],
      [
        RESPONSES,
        given({ type: 'message', id: 'msg_1', role: 'assistant', content: [{ annotations: [words] }] }),
      ],
      [
        RESPONSES,
        given(
          { type: 'reasoning', id: 'rs_1', encrypted_content: 'x' },
          { type: 'function_call', id: 'fc_1' },
        ),
      ],
      [MESSAGES, { ...said({ type: 'tool_use', id: 't', input: words }), ...tool({ input_schema: schema }) }],
      [MESSAGES, { container: { skills: [{ type: 'anthropic', skill_id: 'xlsx' }] } }],
      [
        GEMINI,
        { ...parts({ functionCall: { args: words } }), generationConfig: { response_schema: schema } },
      ],
      [GEMINI, parts({ functionResponse: { response: words } })],
      [GEMINI, parts({ fileData: { fileUri: 'https://www.youtube.com/watch?v=a' } })],
      [
        '/api/chat',
        { stream: false, format: schema, messages: [{ tool_calls: [{ function: { arguments: words } }] }] },
      ],
    ];
    expect(await (await relaying()).statuses({}, requests)).toEqual(each(requests, 200));
  });
});

describe('revoking a token', () => {
  test('breaks its relayed stream, and cancels the upstream call', async () => {
    const cancelled = deferred();
    const { engine, url, issue } = await relaying((_, response) => {
      response.once('close', cancelled.resolve).writeHead(200, { 'content-type': 'text/event-stream' });
      response.write(`data: ${JSON.stringify(dialects.openai.text('Hel', 'lo')[0])}\n\n`);
    });
    const apiKey = await issue();
    const client = new OpenAI({ baseURL: `${url}/v1`, apiKey });
    const stream = await client.chat.completions.create({ model: 'm', messages, stream: true });
    await engine.revokeToken(apiKey);
    await expect(collect(stream)).rejects.toThrow('revoked');
    await cancelled.promise;
  });

  test("ends its call of the engine's model with 401", async () => {
    const asked = deferred();
    const { engine } = scriptedEngine([{ text: 'never' }]);
    engine.registerSafetyPolicy(() => {
      asked.resolve();
      return untilAbort(new AbortController().signal);
    });
    const { url } = await engine.listen({ port: 0 });
    const apiKey = await engine.issueToken({ userId: 'ann', uses: ['providers'] });
    const client = new OpenAI({ baseURL: `${url}/v1`, apiKey });
    const answer = client.chat.completions.create({ model: 'ganglion', messages }).catch((error) => error);
    await asked.promise;
    await engine.revokeToken(apiKey);
    expect(await answer).toMatchObject({ status: 401 });
  });
});
