import { createReadStream, fstatSync } from 'node:fs';
import type { Readable } from 'node:stream';
import { GanglionError } from '../../protocol/errors.js';
import { encodePayload, MAX_PAYLOAD_BYTES } from '../../protocol/tasks.js';
import { parseExactJson } from '../../util/text-file.js';
import { readText } from '../read-text.js';

/** Leaves room for indentation in the largest input. */
const MAX_TEXT_BYTES = 3 * MAX_PAYLOAD_BYTES;

/** A task's input, from its argument, `--file` or stdin. With none of them it is `null`. */
export async function readInput(argument: string | undefined, file: string | undefined): Promise<unknown> {
  const input = await parse(argument, file);
  encodePayload(input, 'The input');
  return input;
}

async function parse(argument: string | undefined, file: string | undefined): Promise<unknown> {
  if (argument !== undefined && file !== undefined)
    throw new GanglionError('INVALID_INPUT', 'Give the input as an argument or with --file, not both.');
  if (argument === '-' || file === '-') return parseExactJson(await read(process.stdin, 'stdin'), 'stdin');
  if (argument !== undefined) return parseExactJson(argument, 'The input');
  if (file !== undefined) return parseExactJson(await read(createReadStream(file), file), file);
  const stdin = fstatSync(0);
  const piped = stdin.isFIFO() || stdin.isFile() ? await read(process.stdin, 'stdin') : '';
  return piped.trim() === '' ? null : parseExactJson(piped, 'stdin');
}

async function read(stream: Readable, source: string): Promise<string> {
  return (await readText(stream, source, MAX_TEXT_BYTES)).text;
}
