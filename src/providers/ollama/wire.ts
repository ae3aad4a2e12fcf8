import type { Protocol } from '../../config/plugin.js';
import type { WireAdapter, WireOptions } from '../../protocol/wire.js';
import { stringAt, valueAt } from '../plugin/fields.js';
import { FramedWireAdapter, type Framing } from '../plugin/wire-adapter.js';

const generating = {
  method: 'POST',
  capability: 'chat',
  output: { limit: ['options.num_predict'] },
  streams: (body) => body.stream !== false,
  textOf: (chunks) =>
    chunks
      .map((chunk) => stringAt(chunk, 'message', 'content') ?? stringAt(chunk, 'response') ?? '')
      .join(''),
  isComplete: (chunks) => chunks.some((chunk) => valueAt(chunk, 'done') === true),
} satisfies Partial<Protocol>;

export const OLLAMA_PROTOCOLS: Protocol[] = [
  { name: 'ollama.chat', paths: ['/api/chat'], ...generating },
  { name: 'ollama.generate', paths: ['/api/generate'], ...generating },
  { name: 'ollama.embed', method: 'POST', paths: ['/api/embed'], capability: 'embed' },
  { name: 'ollama.models', method: 'GET', paths: ['/api/tags'], capability: 'models' },
];

const FRAMING: Framing = {
  headers: { 'Content-Type': 'application/x-ndjson' },
  frame: (chunk) => `${JSON.stringify(chunk)}\n`,
  errorBody: (error) => ({ error }),
};

export function createOllamaWire(options: WireOptions): WireAdapter {
  return new FramedWireAdapter(FRAMING, options);
}
