import { addAbortSignal, type Readable } from 'node:stream';
import { TextDecoder } from 'node:util';
import { GanglionError } from '../../protocol/errors.js';

/** The lines of a pipe or file as they arrive, in UTF-8 or in UTF-16 with a byte order mark. */
export async function* pipedLines(
  input: Readable,
  maxBytes: number,
  signal: AbortSignal,
): AsyncIterable<string> {
  let decoder: TextDecoder | undefined;
  let rest = '';
  try {
    for await (const bytes of addAbortSignal(signal, input)) {
      decoder ??= new TextDecoder(encodingOf(bytes));
      const text = decoder.decode(bytes, { stream: true });
      if (text.includes('\0'))
        throw new GanglionError('INVALID_INPUT', 'stdin is not text. Send UTF-8, one message on each line.');
      const lines = (rest + text).split(/\r?\n/);
      rest = lines.pop() ?? '';
      yield* lines;
      if (rest.length > maxBytes)
        throw new GanglionError(
          'INPUT_TOO_LARGE',
          `A line of stdin is over ${maxBytes} bytes. Shorten it, or raise safety.maxInputSizeBytes.`,
        );
    }
    yield rest + (decoder?.decode() ?? '');
  } catch (error) {
    if (!signal.aborted) throw error;
  }
}

/** UTF-8 has neither of the bytes that the marks start with. */
function encodingOf([first]: Uint8Array): string {
  if (first === 0xff) return 'utf-16le';
  return first === 0xfe ? 'utf-16be' : 'utf-8';
}
