import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { eventFrame, startStrictServer } from './strict/server.js';

/** A family's strict server, which is closed when the test ends. */
export const strictServer: typeof startStrictServer = async (family, script, options) => {
  const server = await startStrictServer(family, script, options);
  onTestFinished(server.close);
  return server;
};

/**
 * A loopback server of no family and with no rules, for tests of exact or broken traffic. Each request takes
 * the next step: a list of events to stream, or a function of `(body, response)` that returns such a list or
 * answers by itself.
 */
export async function modelServer(steps) {
  const requests = [];
  const server = createServer(async (request, response) => {
    const body = await json(request).catch(() => undefined);
    const step = steps[requests.length];
    requests.push({ url: request.url, headers: request.headers, body, closed: once(response, 'close') });
    if (!step) return void response.writeHead(400).end('{"error":{"message":"unexpected request"}}');
    const events = typeof step === 'function' ? await step(body, response) : step;
    if (!Array.isArray(events)) return;
    writeEvents(response, events);
    response.end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.closeAllConnections();
    server.close();
  });
  return { url: `http://127.0.0.1:${server.address().port}`, requests };
}

export function writeEvents(response, events) {
  if (!response.headersSent) response.writeHead(200, { 'content-type': 'text/event-stream' });
  for (const event of events) response.write(eventFrame(event));
}

const chatChunk = (delta, finish_reason = null) => ({ choices: [{ index: 0, delta, finish_reason }] });
const chatEnd = (reason) => [
  chatChunk({}, reason),
  {
    choices: [],
    usage: { prompt_tokens: 30, completion_tokens: 5, prompt_tokens_details: { cached_tokens: 20 } },
  },
  '[DONE]',
];

const message = (block, deltas, stop_reason) => [
  {
    type: 'message_start',
    message: { usage: { input_tokens: 10, cache_read_input_tokens: 20, output_tokens: 1 } },
  },
  { type: 'content_block_start', index: 0, content_block: block },
  ...deltas.map((delta) => ({ type: 'content_block_delta', index: 0, delta })),
  { type: 'content_block_stop', index: 0 },
  { type: 'message_delta', delta: { stop_reason }, usage: { output_tokens: 5 } },
  { type: 'message_stop' },
];

const halves = (input) => [JSON.stringify(input).slice(0, 4), JSON.stringify(input).slice(4)];

/** Each family's stream. Every reply reports a prompt of 30 tokens, 20 of them cached, and 5 of output. */
export const dialects = {
  openai: {
    settings: (url) => ({ openai: { apiKey: 'test-key', baseURL: `${url}/v1` } }),
    text: (...deltas) => [...deltas.map((content) => chatChunk({ content })), ...chatEnd('stop')],
    call: (name, input) => [
      chatChunk({ tool_calls: [{ index: 0, id: 'call_1', function: { name, arguments: '' } }] }),
      ...halves(input).map((part) =>
        chatChunk({ tool_calls: [{ index: 0, function: { arguments: part } }] }),
      ),
      ...chatEnd('tool_calls'),
    ],
    toolNames: (body) => body.tools.map((tool) => tool.function.name),
    lastResult: (body) => body.messages.at(-1).content,
  },
  anthropic: {
    settings: (url) => ({ anthropic: { apiKey: 'test-key', baseURL: url } }),
    text: (...deltas) =>
      message(
        { type: 'text', text: '' },
        deltas.map((text) => ({ type: 'text_delta', text })),
        'end_turn',
      ),
    call: (name, input) =>
      message(
        { type: 'tool_use', id: 'toolu_1', name, input: {} },
        halves(input).map((partial_json) => ({ type: 'input_json_delta', partial_json })),
        'tool_use',
      ),
    toolNames: (body) => body.tools.map((tool) => tool.name),
    lastResult: (body) => body.messages.at(-1).content[0].content[0].text,
  },
};
