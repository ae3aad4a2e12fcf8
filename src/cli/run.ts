import { Engine } from '../engine.js';
import type { StreamChunk } from '../protocol/chunks.js';
import { loadConfig } from './config-file.js';
import { EXIT_INTERRUPTED } from './interrupt.js';
import { type ModelFlags, withModelFlags, withRecording } from './model-flags.js';
import { printable } from './printable.js';

export interface RunFlags extends ModelFlags {
  session?: string;
  record?: string;
  verbose?: boolean;
}

/** `ganglion run`: the answer goes to stdout, and everything else to stderr. */
export async function run(prompt: string, flags: RunFlags): Promise<void> {
  const engine = new Engine(await withRecording(withModelFlags(await loadConfig(), flags), flags));
  const interrupt = new AbortController();
  process.once('SIGINT', () => interrupt.abort());
  // The reader of a pipe may leave early, as `head` does.
  process.stdout.on('error', () => interrupt.abort());
  let midLine = false;
  const endLine = () => {
    if (midLine) process.stdout.write('\n');
    midLine = false;
  };
  try {
    for await (const chunk of engine.runStream(prompt, {
      sessionId: flags.session,
      signal: interrupt.signal,
    })) {
      if (chunk.type === 'delta') {
        process.stdout.write(printable(chunk.content));
        midLine = !chunk.content.endsWith('\n');
      }
      if (chunk.type === 'approval-request')
        await engine.approve(chunk.request, { approved: false, reason: 'nobody is there to ask' });
      if (chunk.type === 'error') process.exitCode = interrupt.signal.aborted ? EXIT_INTERRUPTED : 1;
      const note = noteFor(chunk, flags);
      if (note === undefined) continue;
      endLine();
      process.stderr.write(`${printable(note)}\n`);
    }
    endLine();
  } finally {
    await engine.dispose();
  }
}

function noteFor(chunk: StreamChunk, { verbose }: RunFlags): string | undefined {
  switch (chunk.type) {
    case 'phase-exit':
      return verbose ? `phase ${chunk.phase} (${chunk.durationMs}ms)` : undefined;
    case 'tool-call-start':
      return `tool ${chunk.tool} ${chunk.argumentsPreview}`;
    case 'tool-call-end':
      return chunk.success ? undefined : `tool ${chunk.tool} failed: ${chunk.errorMessage}`;
    case 'reset':
      return `(the text above is withdrawn: ${chunk.reason})`;
    case 'error':
      return `ganglion: ${chunk.error.message}`;
    default:
      return undefined;
  }
}
