import type { StreamChunk } from '../protocol/chunks.js';
import type { JournalRecord } from '../protocol/journal.js';
import { type Message, textOf, toolCallsOf } from '../protocol/messages.js';
import type { EngineOutput } from '../protocol/output.js';
import { requestsIn } from './open-request.js';

/** One request of a session, with all that was said in it. */
export interface Turn {
  requestId: string;
  /** Milliseconds since the epoch. */
  at: number;
  messages: Message[];
  /** Absent while it runs or waits, and if a newer request replaced it before its end could be stored. */
  output?: EngineOutput;
  /** The `approval-request` and `plan-preview` chunks that still wait for an answer. */
  questions: StreamChunk[];
}

/** Every turn of a journal since its history was last cleared. Compression leaves these whole. */
export function turnsOf(records: readonly JournalRecord[]): Turn[] {
  const requests = requestsIn(records).filter(({ isCleared }) => !isCleared);
  return requests.map(({ open, end: { output } = {} }) => ({
    requestId: open.request.requestId,
    at: open.request.at,
    messages: open.request.held ? withoutReasoning(open.messages(output)) : open.messages(output),
    questions: output || open !== requests.at(-1)?.open ? [] : open.questions(),
    output,
  }));
}

/** The history keeps reasoning for the provider that wrote it, but no output policy has passed it for a reader. */
function withoutReasoning(messages: Message[]): Message[] {
  return messages.flatMap((message): Message[] => {
    if (message.role !== 'assistant') return [message];
    const content = message.content.filter(({ type }) => type !== 'reasoning');
    return content.length > 0 ? [{ ...message, content }] : [];
  });
}

export function toMarkdown(sessionId: string, turns: readonly Turn[]): string {
  const sections = turns.flatMap(({ messages, output }) => [
    ...messages.flatMap(sectionsOf),
    ...(output?.error ? [`> Failed: ${output.error.userMessage}`] : []),
  ]);
  return `${[`# Session ${sessionId.replace(/\s+/g, ' ')}`, ...sections].join('\n\n')}\n`;
}

function sectionsOf(message: Message): string[] {
  const text = textOf(message);
  if (message.role === 'tool')
    return [`${message.isError ? 'Error from' : 'Result of'} \`${message.name}\`:`, fenced(text)];
  const media = message.content.flatMap(({ type }) =>
    type === 'image' || type === 'file' ? `(${type})` : [],
  );
  const calls = message.role === 'assistant' ? toolCallsOf(message) : [];
  return [
    message.role === 'user' ? '## User' : '## Assistant',
    ...(text ? [text] : []),
    ...media,
    ...calls.flatMap(({ name, input }) => [`Call to \`${name}\`:`, fenced(JSON.stringify(input, null, 2))]),
  ];
}

/** The fence is longer than any run of backticks in the text. */
function fenced(text: string): string {
  const longest = (text.match(/`+/g) ?? []).reduce((most, run) => Math.max(most, run.length), 2);
  const fence = '`'.repeat(longest + 1);
  return `${fence}\n${text}\n${fence}`;
}
