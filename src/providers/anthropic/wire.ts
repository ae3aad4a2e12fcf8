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

const ERROR_TYPES: Record<number, string> = {
  401: 'authentication_error',
  403: 'permission_error',
  404: 'not_found_error',
  413: 'request_too_large',
  429: 'rate_limit_error',
  529: 'overloaded_error',
};

function textIn(chunk: unknown): string {
  return (
    stringAt(chunk, 'delta', 'text') ??
    stringAt(chunk, 'content_block', 'text') ??
    textOfParts(listAt(chunk, 'content'), 'text')
  );
}

export const ANTHROPIC_PROTOCOLS: Protocol[] = [
  {
    name: 'claude.messages',
    method: 'POST',
    paths: ['/v1/messages'],
    capability: 'chat',
    output: { limit: ['max_tokens'] },
    streams: (body) => body.stream === true,
    textOf: (chunks) =>
      chunks
        .filter((chunk) => chunks.length === 1 || valueAt(chunk, 'type') !== 'message')
        .map(textIn)
        .join('') || textIn(chunks.at(-1)),
    isComplete: (chunks) => chunks.some((chunk) => valueAt(chunk, 'type') === 'message_stop'),
  },
  { name: 'claude.count_tokens', method: 'POST', paths: ['/v1/messages/count_tokens'], capability: 'count' },
  { name: 'claude.models', method: 'GET', paths: ['/v1/models'], capability: 'models' },
];

const FRAMING: Framing = {
  headers: SSE_HEADERS,
  frame: namedFrame,
  frameError: (body) => `event: error\n${dataFrame(body)}`,
  errorBody: (message, status) => ({
    type: 'error',
    error: { type: ERROR_TYPES[status] ?? (status >= 500 ? 'api_error' : 'invalid_request_error'), message },
  }),
};

export function createAnthropicWire(options: WireOptions): WireAdapter {
  return new FramedWireAdapter(FRAMING, options);
}
