import { createReadStream, fstatSync } from 'node:fs';
import type { Readable } from 'node:stream';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { encodePayload, MAX_PAYLOAD_BYTES } from '../../protocol/tasks.js';
import { decodeText, parseJsonText } from '../../protocol/text-file.js';

/** Leaves room for indentation and UTF-16 around the largest input. */
const MAX_FILE_BYTES = 4 * MAX_PAYLOAD_BYTES;

/** A task's input, from its argument, `--file` or stdin. With none of them it is `null`. */
export async function readInput(argument: string | undefined, file: string | undefined): Promise<unknown> {
  const input = await parse(argument, file);
  encodePayload(input, 'The input');
  return input;
}

async function parse(argument: string | undefined, file: string | undefined): Promise<unknown> {
  if (argument !== undefined && file !== undefined)
    throw new GanglionError('INVALID_INPUT', 'Give the input as an argument or with --file, not both.');
  if (argument === '-' || file === '-') return parseJsonText(await read(process.stdin, 'stdin'), 'stdin');
  if (argument !== undefined) return parseJsonText(argument, 'The input');
  if (file !== undefined) return parseJsonText(await read(createReadStream(file), file), file);
  const stdin = fstatSync(0);
  const piped = stdin.isFIFO() || stdin.isFile() ? await read(process.stdin, 'stdin') : '';
  return piped.trim() === '' ? null : parseJsonText(piped, 'stdin');
}

async function read(stream: Readable, source: string): Promise<string> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of stream) {
      size += chunk.length;
      if (size > MAX_FILE_BYTES) throw new Error(`it is above the limit of ${MAX_FILE_BYTES} bytes`);
      chunks.push(chunk);
    }
  } catch (cause) {
    throw new GanglionError('INVALID_INPUT', `${source} could not be read: ${messageOf(cause)}`, { cause });
  }
  return decodeText(Buffer.concat(chunks), source);
}
