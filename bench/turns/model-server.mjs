// A scripted OpenAI chat server. It refuses a request whose tool results are wrong.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { serve } from '../processes.mjs';
import { DELTAS, TOOL_CALLS } from './script.mjs';

const event = (choices, usage) =>
  `data: ${JSON.stringify({ id: 'chatcmpl-1', object: 'chat.completion.chunk', created: 1, model: 'gpt-4o', choices, usage })}\n\n`;
const delta = (value, finish_reason = null) => event([{ index: 0, delta: value, finish_reason }]);
const ending = (reason) => [
  delta({}, reason),
  event([], { prompt_tokens: 20, completion_tokens: 10, total_tokens: 30 }),
  'data: [DONE]\n\n',
];
const textOf = (content) =>
  typeof content === 'string' ? content : content.map((part) => part.text).join('');

const answers = Object.fromEntries(
  Object.entries(DELTAS).map(([script, deltas]) => [
    script,
    [
      delta({ role: 'assistant', content: '' }),
      ...deltas.map((content) => delta({ content })),
      ...ending('stop'),
    ],
  ]),
);

function callOf(step) {
  const call = {
    index: 0,
    id: `call_${step}`,
    type: 'function',
    function: { name: 'add', arguments: `{"a":${step},"b":1}` },
  };
  // LangGraph takes replies with one id for one message.
  return [delta({ role: 'assistant', tool_calls: [call] }), ...ending('tool_calls')].map((piece) =>
    piece.replace('chatcmpl-1', `chatcmpl-call-${step}`),
  );
}

let held = [];
let onHeld = () => {};

const server = createServer(async (request, response) => {
  const { messages } = await json(request);
  const script = textOf(messages.findLast(({ role }) => role === 'user').content);
  const results = messages.filter(({ role }) => role === 'tool').map(({ content }) => textOf(content));
  if (results.some((result, step) => result !== `${step + 1}`))
    return response.writeHead(400).end('{"error":{"message":"wrong sum"}}');
  if (script === 'wait') await new Promise((release) => onHeld(held.push(release)));
  response.writeHead(200, { 'content-type': 'text/event-stream' });
  for (const piece of script === 'tools' && results.length < TOOL_CALLS
    ? callOf(results.length)
    : answers[script])
    response.write(piece);
  response.end();
});
server.keepAliveTimeout = 120_000;
await once(server.listen({ port: 0, host: '127.0.0.1', backlog: 4096 }), 'listening');

serve(
  {
    untilHolding: (count) =>
      new Promise((resolve) => {
        onHeld = (size) => size >= count && resolve();
        onHeld(held.length);
      }),
    release() {
      for (const release of held) release();
      held = [];
    },
  },
  `http://127.0.0.1:${server.address().port}/v1`,
);
