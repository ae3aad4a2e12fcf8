import type { Protocol } from '../../config/plugin.js';
import type { WireAdapter, WireOptions } from '../../protocol/wire.js';
import { listAt, stringAt, textOfParts, valueAt } from '../plugin/fields.js';
import {
  dataFrame,
  FramedWireAdapter,
  type Framing,
  namedFrame,
  SSE_HEADERS,
} from '../plugin/wire-adapter.js';

const RESPONSE_ENDINGS: unknown[] = ['response.completed', 'response.incomplete', 'response.failed', 'error'];

const streams = (body: Record<string, unknown>) => body.stream === true;

function chatText(chunk: unknown): string {
  const said = valueAt(chunk, 'choices', 0, 'delta') ?? valueAt(chunk, 'choices', 0, 'message');
  return stringAt(said, 'content') ?? textOfParts(listAt(said, 'content'), 'text');
}

/** A response's last object repeats its text, so that counts only when no delta came. */
function responsesText(chunks: readonly unknown[]): string {
  const deltas = chunks.filter((chunk) => valueAt(chunk, 'type') === 'response.output_text.delta');
  if (deltas.length > 0) return deltas.map((chunk) => stringAt(chunk, 'delta') ?? '').join('');
  const response = valueAt(chunks.at(-1), 'response') ?? chunks.at(-1);
  return textOfParts(
    listAt(response, 'output').flatMap((item) => listAt(item, 'content')),
    'output_text',
  );
}

export const OPENAI_PROTOCOLS: Protocol[] = [
  {
    name: 'openai.chatCompletions',
    method: 'POST',
    paths: ['/v1/chat/completions', '/chat/completions'],
    capability: 'chat',
    output: { limit: ['max_completion_tokens', 'max_tokens'], replies: ['n', 'best_of'] },
    streams,
    textOf: (chunks) => chunks.map(chatText).join(''),
    isComplete: (chunks) => chunks.some((chunk) => stringAt(chunk, 'choices', 0, 'finish_reason')),
  },
  {
    name: 'openai.responses',
    method: 'POST',
    paths: ['/v1/responses', '/responses'],
    capability: 'chat',
    output: { limit: ['max_output_tokens'] },
    streams,
    textOf: responsesText,
    isComplete: (chunks) => chunks.some((chunk) => RESPONSE_ENDINGS.includes(valueAt(chunk, 'type'))),
  },
  {
    name: 'openai.embeddings',
    method: 'POST',
    paths: ['/v1/embeddings', '/embeddings'],
    capability: 'embed',
  },
  { name: 'openai.models', method: 'GET', paths: ['/v1/models', '/models'], capability: 'models' },
];

const errorBody = (message: string, status: number) => ({
  error: { message, type: status >= 500 ? 'server_error' : 'invalid_request_error', param: null, code: null },
});

const CHAT: Framing = { headers: SSE_HEADERS, frame: dataFrame, closing: 'data: [DONE]\n\n', errorBody };
const RESPONSES: Framing = {
  headers: SSE_HEADERS,
  frame: namedFrame,
  errorBody,
  frameError: (body) => `event: error\n${dataFrame(body)}`,
};

export function createOpenAIWire(options: WireOptions): WireAdapter {
  return new FramedWireAdapter(options.protocol === 'openai.responses' ? RESPONSES : CHAT, options);
}
