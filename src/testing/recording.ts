import { readdir, readFile } from 'node:fs/promises';
import { resolve } from 'node:path';
import { z } from 'zod';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { jsonObject, parseOrThrow } from '../protocol/validation.js';
import { RECORDING_FORMAT, valueOfModule } from '../providers/recording/fixture.js';

const REMEDY = 'Record one with --record, or the config key `record`.';

/** The part of a fixture that a replay needs. */
const callSchema = z.object({
  plugin: z.string(),
  protocol: z.string(),
  streaming: z.boolean(),
  request: z.object({
    format: z
      .number()
      .max(RECORDING_FORMAT, 'it was made by a newer release, so upgrade ganglion')
      .default(1),
    provider: z.string(),
    model: z.string().optional(),
    body: jsonObject,
  }),
  providerError: z.object({ retryAfterMs: z.number().optional() }).optional(),
  expectedWire: z.array(z.string()),
  expectedStatus: z.number().int().min(200).max(599),
  expectedHeaders: z.record(z.string(), z.string()),
});

export type Call = z.output<typeof callSchema> & { file: string };

/** A folder's recorded calls, in the order of their files' names. */
export async function loadRecording(folder: string): Promise<Call[]> {
  const names = await readdir(folder).catch((cause: unknown) => {
    const message = `There is no recording at ${resolve(folder)} (${messageOf(cause)}). ${REMEDY}`;
    throw new GanglionError('INVALID_INPUT', message, { cause });
  });
  const files = names.filter((name) => name.endsWith('.fixture.ts')).sort();
  if (files.length === 0)
    throw new GanglionError('INVALID_INPUT', `${resolve(folder)} holds no recorded call. ${REMEDY}`);

  const calls: Call[] = [];
  for (const file of files) {
    const path = resolve(folder, file);
    const fixture = await load(path).catch((cause: unknown) => {
      const message = `${path} could not be loaded (${messageOf(cause)}). Mend it, or record it again.`;
      throw new GanglionError('INVALID_INPUT', message, { cause });
    });
    calls.push({ ...parseOrThrow(callSchema, fixture, 'INVALID_INPUT', `recording ${path}`), file });
  }
  return calls;
}

/** Only a file that has been edited or reformatted needs the compiler. */
async function load(path: string): Promise<unknown> {
  const untouched = valueOfModule(await readFile(path, 'utf8'));
  if (untouched) return untouched;
  const { createJiti } = await import('jiti');
  const jiti = createJiti(import.meta.url, { moduleCache: false, fsCache: false, tryNative: false });
  return jiti.import(path, { default: true });
}
