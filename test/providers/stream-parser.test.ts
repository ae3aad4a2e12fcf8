import { describe, expect, test } from 'vitest';
import { textOf, userText } from '../../src/protocol/messages.js';
import { createAdapter } from '../../src/providers/families.js';
import { objectsOf } from '../../src/providers/stream-parser.js';
import { collect } from '../support/engine.js';
import { dialects } from '../support/model-server.js';

const { signal } = new AbortController();
const byteByByte = (text) => [...Buffer.from(text)].map((byte) => Uint8Array.of(byte));

async function read(pieces) {
  const objects = [];
  for await (const batch of objectsOf(new Response(ReadableStream.from(pieces)), 'p', { signal }))
    objects.push(...batch);
  return objects;
}

const [a, b] = [{ a: 'é' }, { b: 2 }];
const [A, B] = [a, b].map((object) => JSON.stringify(object));
const pretty = (value) => JSON.stringify(value, null, 2);

test.each([
  ['events with a BOM, CRLF and no last line end', `\uFEFFdata:${A}\r\n\r\ndata: ${B}`, [a, b]],
  [
    'comments, pings and empty events',
    `: hi\n\nevent: ping\ndata: ping\n\ndata:  \n\nbeat\n\ndata: ${A}\n\n`,
    [a],
  ],
  ['an event of several lines', `${pretty(a).replace(/^/gm, 'data: ')}\n\n`, [a]],
  ['a padded [DONE]', `data: ${A}\n\ndata: [DONE] \n\n`, [a]],
  ['lines of JSON', `\n${A}\r\n\r\n${B}`, [a, b]],
  ['indented JSON', `${pretty({ list: [a, b] })}\n`, [{ list: [a, b] }]],
  ['bare JSON after an event', `data: ${A}\n\n${pretty({ error: b })}`, [a, { error: b }]],
  ['an error field', `error: ${B}\n\ndata: [DONE]\n\n`, [{ error: b }]],
  [
    'an error event',
    `event: error\ndata: ${B}\n\nevent: error\ndata: no\n\n`,
    [{ error: b }, { error: 'no' }],
  ],
])('%s can be read, whole or byte by byte', async (_, body, objects) => {
  expect(await read([Buffer.from(body)])).toEqual(objects);
  expect(await read(byteByByte(body))).toEqual(objects);
});

test('a connection may break after [DONE], and not before', async () => {
  async function* broken(body) {
    yield Buffer.from(body);
    throw new Error('reset');
  }
  expect(await read(broken(`data: ${A}\n\ndata: [DONE]\n\n`))).toEqual([a]);
  await expect(read(broken(`data: ${A}\n\n`))).rejects.toMatchObject({ code: 'PROVIDER_UNAVAILABLE' });
});

const geminiReply = { candidates: [{ content: { parts: [{ text: 'ok' }] }, finishReason: 'STOP' }] };

describe.each([
  ['openai', { choices: [{ message: { content: 'ok' }, finish_reason: 'stop' }] }],
  ['anthropic', { type: 'message', content: [{ type: 'text', text: 'ok' }] }],
  ['gemini', [geminiReply]],
  ['ollama', { message: { content: 'ok' }, done: true }],
])('%s', (type, whole) => {
  const call = { signal, onText() {}, onReasoning() {}, onActivity() {} };
  const chatOn = (body) =>
    createAdapter(type, { apiKey: 'key', fetch: async () => new Response(body) }).chat(
      { model: 'm', messages: [userText('Hi')], tools: [] },
      call,
    );

  test('a whole reply is read where a stream was asked for', async () => {
    expect(textOf((await chatOn(pretty(whole))).message)).toBe('ok');
  });

  test('a web page is blamed on the address', async () => {
    await expect(chatOn('<!doctype html>')).rejects.toThrow(`providers.${type}.baseURL`);
  });

  test("llama.cpp's error field keeps its reason, and is not retried", async () => {
    await expect(chatOn('error: {"code":400,"message":"too long"}\n\n')).rejects.toMatchObject({
      message: expect.stringContaining('400: too long'),
      retryable: false,
    });
  });
});

test('a forwarded stream is read whatever its content type', async () => {
  const events = dialects.anthropic.text('ok');
  const body = events.map((event) => `data: ${JSON.stringify(event)}\n\n`).join('');
  const fetch = async () => new Response(body, { headers: { 'content-type': 'application/json' } });
  const request = { protocol: 'claude.messages', streaming: true, body: {} };
  const adapter = createAdapter('anthropic', { apiKey: 'key', fetch });
  expect(await collect(adapter.forward(request, { signal }))).toEqual(events);
});
