import { createReadStream } from 'node:fs';
import { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { GanglionError } from '../protocol/errors.js';
import type { InputEnvelope } from '../protocol/request.js';
import { parseExactJson } from '../util/text-file.js';
import { readText } from './read-text.js';
import type { Terminal } from './render/terminal.js';

export interface PromptFlags {
  input?: string;
  json?: boolean;
}

const STDIN_GRACE_MS = 1_000;

/** The prompt of `run`: its words, then the `--input` file, then stdin, with a blank line between them. */
export async function readPrompt(
  words: string[],
  { input, json }: PromptFlags,
  maxBytes: number,
  terminal: Terminal,
): Promise<InputEnvelope> {
  const read = async (stream: Readable, source: string) => {
    const remedy = 'Shorten it, or raise safety.maxInputSizeBytes.';
    const { text } = await readText(stream, source, maxBytes, remedy);
    return { source, text: text.replace(/^\n+/, '').trimEnd() };
  };
  const endsWithDash = words.at(-1) === '-';
  const parts = [{ source: 'The prompt', text: (endsWithDash ? words.slice(0, -1) : words).join(' ') }];
  if (input !== undefined && input !== '-') {
    const file = await read(createReadStream(input), input);
    if (file.text === '')
      throw new GanglionError('INVALID_INPUT', `${input} is empty. Write the prompt in it.`);
    parts.push(file);
  }
  const readsStdin =
    endsWithDash ||
    input === '-' ||
    (input === undefined &&
      !process.stdin.isTTY &&
      (words.length === 0 || (!json && (await stdinSpeaks(terminal)))));
  if (readsStdin) parts.push(await read(process.stdin, 'stdin'));

  const given = parts.filter(({ text }) => text.trim() !== '');
  const [first, second] = given;
  if (!first)
    throw new GanglionError(
      'INVALID_INPUT',
      'There is no prompt. Give it as an argument, with --input <file> or on stdin.',
    );
  if (!json) return { content: given.map(({ text }) => text).join('\n\n') };
  if (second)
    throw new GanglionError(
      'INVALID_INPUT',
      'With --json, give the prompt in one way: as an argument, with --input or on stdin.',
    );
  return { content: parseExactJson(first.text, first.source) };
}

/** Whether stdin has data or has ended. A parent process may leave it open and silent, which must not hang a run. */
function stdinSpeaks(terminal: Terminal): Promise<boolean> {
  const { stdin } = process;
  return new Promise((resolve) => {
    const timer = setTimeout(() => {
      if (!(stdin instanceof Socket)) return;
      stdin.unref();
      terminal.note(
        'warning: stdin is silent, so it is left out. End the prompt with - to wait for it.',
        'yellow',
      );
      resolve(false);
    }, STDIN_GRACE_MS);
    const onReady = () => {
      clearTimeout(timer);
      resolve(true);
    };
    stdin.once('readable', onReady).once('error', onReady);
  });
}
