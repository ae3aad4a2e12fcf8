import { mkdir, readFile, stat, writeFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { dirname, resolve } from 'node:path';
import type { SessionLibrary } from '../../actors/sessions/library.js';
import type { Config } from '../../config/config.js';
import type { Turn } from '../../context/transcript.js';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import { type Message, textOf, toolCallsOf } from '../../protocol/messages.js';
import type { EngineOutput } from '../../protocol/output.js';
import { excerptOf } from '../../protocol/text.js';
import { printable } from '../../util/printable.js';
import { oneLine } from '../render/plan.js';

const MAX_LISTED = 100_000;
/** Describing a session means reading all of it, so only this many of the latest are described. */
const MAX_DESCRIBED = 100;
const EXPORT_HEADING = '# Session ';

export const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

/** One line for each session, the latest first, with a star at `current`. */
export async function sessionTable(library: SessionLibrary, current?: string): Promise<string> {
  const sessions = await library.list({ limit: MAX_LISTED });
  if (sessions.length === 0) return 'There are no saved sessions.\n';
  const width = sessions.reduce((widest, { sessionId }) => Math.max(widest, sessionId.length), 0);
  let table = '';
  for (const [index, { sessionId, updatedAt }] of sessions.entries()) {
    const id = sessionId.replace(/\s/g, ' ').padEnd(Math.min(width, 40));
    const about = index < MAX_DESCRIBED ? await describe(library, sessionId) : '';
    const time = new Date(updatedAt).toLocaleString('sv').slice(0, 16);
    table += `${`${sessionId === current ? '*' : ' '} ${id}  ${time}  ${about}`.trimEnd()}\n`;
  }
  return printable(table);
}

async function describe(library: SessionLibrary, sessionId: string): Promise<string> {
  try {
    const turns = (await library.read(sessionId))?.turns ?? [];
    const opening = turns[0]?.messages[0];
    return `${counted(turns.length, 'turn').padEnd(9)} ${opening ? excerpt(textOf(opening), 50) : ''}`;
  } catch (error) {
    return `unreadable: ${messageOf(error)}`;
  }
}

/** Writes a session as Markdown. It replaces an earlier export, and no other file. @returns what to tell the user. */
export async function exportSession(
  library: SessionLibrary,
  sessionId: string,
  file: string,
): Promise<string> {
  const markdown = printable(await library.export(sessionId));
  const path = resolve(file.replace(/^~(?=[/\\])/, homedir));
  try {
    const existing = await stat(path).catch(() => undefined);
    if (existing?.isDirectory()) throw new Error('it is a folder');
    if (existing?.isFile() && existing.size > 0 && !(await readFile(path, 'utf8')).startsWith(EXPORT_HEADING))
      throw new Error('it exists, and is not an earlier export');
    await mkdir(dirname(path), { recursive: true });
    await writeFile(path, markdown);
  } catch (cause) {
    const message = `${path} was not written: ${messageOf(cause)}. Name another file.`;
    throw new GanglionError('INVALID_INPUT', message, { cause });
  }
  return `Exported session ${sessionId} to ${path}`;
}

/** What was said in full, and each tool call and result on one line. */
export function messageHistory(turns: readonly Turn[]): string {
  const blocks = turns.map(({ messages, output }) =>
    [...messages.flatMap(linesOf), ...(output?.error ? [`  (${output.error.userMessage})`] : [])].join('\n'),
  );
  return `${printable(blocks.join('\n\n')) || 'There are no messages in this session.'}\n`;
}

function linesOf(message: Message): string[] {
  const text = textOf(message);
  if (message.role === 'user') return [`you> ${text}`];
  if (message.role === 'tool') return [`  ${message.isError ? 'error' : 'result'}: ${excerpt(text, 100)}`];
  return [
    ...(text ? [`assistant> ${text}`] : []),
    ...toolCallsOf(message).map(({ name, input }) => `  tool ${name} ${excerpt(JSON.stringify(input), 100)}`),
  ];
}

/** A budget is for one request, so what remains is given for the last turn. */
export function statistics(turns: readonly Turn[], budget: Config['budget']): string {
  const spent = turns.flatMap(({ output }) => output?.metadata ?? []);
  const sum = (part: (metadata: EngineOutput['metadata']) => number) =>
    spent.reduce((total, metadata) => total + part(metadata), 0);
  const left = (limit: number, used = 0) => `${Math.max(0, Math.round(limit - used))} of ${limit}`;
  const [input, output] = [sum((turn) => turn.tokenUsage.input), sum((turn) => turn.tokenUsage.output)];
  const last = spent.at(-1);
  return `Turns       ${turns.length}
Tokens      ${input + output} (${input} in, ${output} out)
Tool calls  ${sum((turn) => turn.toolCalls.length)}
Time        ${(sum((turn) => turn.durationMs) / 1000).toFixed(1)}s
Remaining budget of the last turn (each turn starts with all of it):
  ${left(budget.maxTokens, last?.tokenUsage.total)} tokens
  ${left(budget.maxToolCalls, last?.toolCalls.length)} tool calls
  ${left(Math.ceil(budget.maxWallTimeMs / 1000), (last?.durationMs ?? 0) / 1000)} seconds
`;
}

function excerpt(text: string, length: number): string {
  return excerptOf(oneLine(text), 0, length);
}
