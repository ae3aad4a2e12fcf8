import type { StreamChunk } from '../../protocol/chunks.js';
import type { EngineOutput } from '../../protocol/output.js';
import { printable } from '../printable.js';
import type { Terminal } from './terminal.js';

export interface TurnOptions {
  /** Default: on when stdout is a terminal. Never on without colour. */
  markdown?: boolean;
  verbose?: boolean;
  debug?: boolean;
}

/** Shows one run as it happens: its answer, tool calls, plans and error. It answers no question. */
export async function renderTurn(
  stream: AsyncIterable<StreamChunk>,
  terminal: Terminal,
  _options: TurnOptions = {},
): Promise<EngineOutput> {
  for await (const chunk of stream) {
    if (chunk.type === 'delta') terminal.write(printable(chunk.content));
    if (chunk.type === 'error') terminal.note(`ganglion: ${chunk.error.message}`, 'red');
    if (chunk.type !== 'done') continue;
    terminal.endLine();
    return chunk.output;
  }
  throw new Error('The run ended without an output.');
}
