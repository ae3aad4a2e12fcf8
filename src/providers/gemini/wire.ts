import type { OutputFields, Protocol } from '../../config/plugin.js';
import type { WireAdapter, WireOptions } from '../../protocol/wire.js';
import { listAt, stringAt, valueAt } from '../plugin/fields.js';
import { dataFrame, FramedWireAdapter, type Framing, SSE_HEADERS } from '../plugin/wire-adapter.js';

const STATUS_NAMES: Record<number, string> = {
  401: 'UNAUTHENTICATED',
  403: 'PERMISSION_DENIED',
  404: 'NOT_FOUND',
  429: 'RESOURCE_EXHAUSTED',
};

function textOf(chunks: readonly unknown[]): string {
  const parts = chunks.flatMap((chunk) => listAt(chunk, 'candidates', 0, 'content', 'parts'));
  return parts.map((part) => (!valueAt(part, 'thought') && stringAt(part, 'text')) || '').join('');
}

const at = (action: string) => [`/v1beta/models/{model}:${action}`];

/** The API takes each name in either case. */
const output: OutputFields = {
  limit: [
    'generationConfig.maxOutputTokens',
    'generationConfig.max_output_tokens',
    'generation_config.maxOutputTokens',
    'generation_config.max_output_tokens',
  ],
  replies: [
    'generationConfig.candidateCount',
    'generationConfig.candidate_count',
    'generation_config.candidateCount',
    'generation_config.candidate_count',
  ],
};

export const GEMINI_PROTOCOLS: Protocol[] = [
  {
    name: 'gemini.generateContent',
    method: 'POST',
    paths: at('generateContent'),
    capability: 'chat',
    output,
    textOf,
  },
  {
    name: 'gemini.streamGenerateContent',
    method: 'POST',
    paths: at('streamGenerateContent'),
    capability: 'chat',
    output,
    streams: () => true,
    textOf,
    isComplete: (chunks) =>
      chunks.some(
        (chunk) =>
          valueAt(chunk, 'candidates', 0, 'finishReason') ?? valueAt(chunk, 'promptFeedback', 'blockReason'),
      ),
  },
  { name: 'gemini.embedContent', method: 'POST', paths: at('embedContent'), capability: 'embed' },
  { name: 'gemini.batchEmbedContents', method: 'POST', paths: at('batchEmbedContents'), capability: 'embed' },
  { name: 'gemini.models', method: 'GET', paths: ['/v1beta/models'], capability: 'models' },
];

const FRAMING: Framing = {
  headers: SSE_HEADERS,
  frame: dataFrame,
  // Older SDKs take a framed error for an ordinary chunk. Every version throws on bare JSON.
  frameError: (body) => JSON.stringify(body),
  errorBody: (message, code) => ({
    error: {
      code,
      message,
      status: STATUS_NAMES[code] ?? (code >= 500 ? 'UNAVAILABLE' : 'INVALID_ARGUMENT'),
    },
  }),
};

export function createGeminiWire(options: WireOptions): WireAdapter {
  return new FramedWireAdapter(FRAMING, options);
}
