import { z } from 'zod';
import { resultIdOf, StoredResults } from '../context/stored-results.js';
import { loadTokenizer, upperBound } from '../context/tokens.js';
import { toolDescriptorSchema } from '../protocol/descriptors.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { type ContentPart, type Message, textOf, wellFormed } from '../protocol/messages.js';
import { characterBoundary } from '../protocol/text.js';
import type { Tool } from '../protocol/tool.js';
import { sourceOf } from '../providers/part-source.js';
import { DEFAULT_CAPABILITY } from '../providers/router.js';
import { withPauses } from '../util/pause.js';
import { windowFor } from './prompt/limits.js';
import type { Run } from './run/run.js';
import { emitIn, type Scope } from './run/scope.js';

const READ_RESULT = 'read-result';
const POINTER = `Call ${READ_RESULT} with`;
const MAX_RESULT_TOKENS = 10_000;
const MIN_RESULT_TOKENS = 150;
/** What the line above a page may take. */
const PAGE_HEADING_TOKENS = 50;
/** A page that was found by its text starts this many characters before it. */
const LEAD_IN = 40;

const readInput = z.object({
  id: z.string(),
  offset: z.number().int().min(0).optional().describe('The character to start at'),
  find: z.string().min(1).optional().describe('Skip to the next place with this exact text'),
});

const { $schema: _, ...inputSchema } = z.toJSONSchema(readInput, { io: 'input' });
const descriptor = toolDescriptorSchema.parse({
  kind: 'tool',
  name: READ_RESULT,
  description: 'Reads a page of a tool result that was too long to show whole.',
  sideEffect: 'readonly',
  idempotent: true,
  inputSchema,
});

/** What the model gets of a tool's result. `clipped` says that it is not the whole, which is then in the store. */
export async function presentResult(
  scope: Scope,
  { key, calls }: { key: string; calls: number },
  text: string,
  given: ContentPart[] = [],
): Promise<{ content: ContentPart[]; clipped: boolean }> {
  const files = new Map(given.flatMap((part) => textIn(part).map((text) => [part, text] as const)));
  const withFiles = [text, ...files.values()].filter(Boolean).join('\n\n');
  const size = upperBound.text(withFiles);
  const max = await tokensFor(scope, calls, size);
  const shown = size <= max ? withFiles : await clipAndStore(scope, key, withFiles, max);
  const clipped = shown !== withFiles;
  // A model reads a text file as text, so one that is too long is clipped with the rest.
  const media = clipped ? given.filter((part) => !files.has(part)) : given;
  const said = (clipped ? shown : text) || (media.length > 0 ? '(see attached)' : '(no output)');
  return { content: [{ type: 'text', text: wellFormed(said) }, ...media], clipped };
}

function textIn(part: ContentPart): string[] {
  if (part.type !== 'file') return [];
  const source = sourceOf(part);
  return source.kind === 'text' ? [`[File${part.name ? ` ${part.name}` : ''}]\n${source.text}`] : [];
}

/** The whole of a result that was clipped, while the store has it. */
export function wholeResult({ run }: Scope, key: string): Promise<string | undefined> {
  return storedText(run, resultIdOf(run.id, key));
}

/** Whether a message points to a stored result. */
export function pointsToResult(message: Message): boolean {
  return textOf(message).includes(POINTER);
}

/** The reserved tool that reads what was left out of a result. */
export function resultReader(scope: Scope, calls: () => number): Tool {
  return {
    descriptor,
    execute: async (input) =>
      readPage(scope.run, readInput.parse(input), await tokensFor(scope, calls(), MAX_RESULT_TOKENS)),
  };
}

async function clipAndStore(scope: Scope, key: string, text: string, max: number): Promise<string> {
  const { run } = scope;
  const tokenizer = await loadTokenizer();
  const id = resultIdOf(run.id, key);
  const shown = await withPauses(
    tokenizer.clip(
      text,
      max,
      (from, to) =>
        `\n[${to - from} characters left out. ${POINTER} {"id":"${id}","offset":${from}} for more.]\n`,
    ),
  );
  if (shown === text) return text;
  try {
    await resultsOf(run).put(
      id,
      text,
      run.services.clock.now() + run.services.config.memory.resultRetentionMs,
    );
    return shown;
  } catch (err) {
    // The tool has done its work, so the model must still hear of it.
    const message = `A large tool result was not stored: ${messageOf(err)}`;
    run.log.warn({ err }, message);
    emitIn(scope, 'warning', { message });
    return withPauses(
      tokenizer.clip(text, max, (from, to) => `\n[${to - from} characters left out, and not kept.]\n`),
    );
  }
}

async function readPage(
  run: Run,
  { id, offset = 0, find }: z.output<typeof readInput>,
  max: number,
): Promise<string> {
  const text = await storedText(run, id);
  if (text === undefined)
    throw new GanglionError(
      'TOOL_FAILED',
      'This conversation has no result with that id. It may have expired.',
    );
  if (offset >= text.length) return `The result has only ${text.length} characters.`;
  const found = find === undefined ? offset : text.indexOf(find, offset);
  if (found < 0) return `That text is not in the result after character ${offset}.`;
  const start = characterBoundary(text, Math.max(offset, found - LEAD_IN));
  const page = await withPauses((await loadTokenizer()).head(text.slice(start), max - PAGE_HEADING_TOKENS));
  const end = start + page.length;
  const next = end < text.length ? `Next offset: ${end}` : 'This is the end';
  return `[Characters ${start} to ${end} of ${text.length}. ${next}.]\n${page}`;
}

/** A result may take a quarter of the window, and those of one reply's `calls` half of it between them. */
async function tokensFor({ run, agent }: Scope, calls: number, size: number): Promise<number> {
  const shares = Math.max(4, 2 * calls);
  const window = await windowFor(run, run.route(agent?.model ?? DEFAULT_CAPABILITY), size * shares);
  return Math.max(MIN_RESULT_TOKENS, Math.min(MAX_RESULT_TOKENS, Math.floor(window / shares)));
}

function resultsOf({ services, request }: Run): StoredResults {
  return new StoredResults(services.store, request.sessionId);
}

function storedText(run: Run, id: string): Promise<string | undefined> {
  return resultsOf(run).get(id, run.services.clock.now(), run.recorded);
}
