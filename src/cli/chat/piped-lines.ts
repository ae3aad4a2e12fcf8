import { addAbortSignal, type Readable } from 'node:stream';
import { TextDecoder } from 'node:util';
import { GanglionError } from '../../protocol/errors.js';
import { encodingOf } from '../../util/text-file.js';

/** The lines of a pipe or file as they arrive, in UTF-8 or UTF-16. Empty ones are left out. */
export async function* pipedLines(
  input: Readable,
  maxBytes: number,
  signal: AbortSignal,
): AsyncIterable<string> {
  let rest = '';
  try {
    for await (const text of decoded(addAbortSignal(signal, input))) {
      const lines = (rest + text).split(/[\r\n]/);
      rest = lines.pop() ?? '';
      yield* lines.filter(Boolean);
      if (rest.length > maxBytes)
        throw new GanglionError(
          'INPUT_TOO_LARGE',
          `A line of stdin is over ${maxBytes} bytes. Shorten it, or raise safety.maxInputSizeBytes.`,
        );
    }
    if (rest) yield rest;
  } catch (error) {
    if (!signal.aborted) throw error;
  }
}

async function* decoded(input: AsyncIterable<Buffer>): AsyncIterable<string> {
  let decoder: TextDecoder | undefined;
  let held: Buffer = Buffer.alloc(0);
  const take = (stream: boolean) => {
    decoder ??= new TextDecoder(encodingOf(held), { fatal: true });
    const text = decodeOrRefuse(decoder, held, stream);
    held = Buffer.alloc(0);
    return text;
  };
  for await (const bytes of input) {
    held = Buffer.concat([held, bytes]);
    // It takes two bytes to tell the encoding.
    if (decoder || held.length > 1) yield take(true);
  }
  yield take(false);
}

function decodeOrRefuse(decoder: TextDecoder, bytes: Buffer, stream: boolean): string {
  const message = 'stdin is not text in UTF-8 or UTF-16. Send UTF-8, one message on each line.';
  let text: string;
  try {
    text = decoder.decode(bytes, { stream });
  } catch (cause) {
    throw new GanglionError('INVALID_INPUT', message, { cause });
  }
  if (text.includes('\0')) throw new GanglionError('INVALID_INPUT', message);
  return text;
}
