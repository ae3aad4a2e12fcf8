import { randomBytes } from 'node:crypto';
import { type Message, type ToolMessage, toolCallsOf } from '../protocol/messages.js';

/* Gemini and Ollama may give a call no id, and then pair it with its result by position. */

export type CallNamer = (given?: string | null) => string;

/** Names the calls of one reply. A provider's own id is kept, unless the conversation has it already. */
export function callNamer(history: readonly Message[]): CallNamer {
  const taken = new Set(history.flatMap((message) => (message.role === 'tool' ? message.callId : [])));
  return (given) => {
    const id = given && !taken.has(given) ? given : `call_${randomBytes(12).toString('hex')}`;
    taken.add(id);
    return id;
  };
}

/** The history with each turn's results gathered in one list, in the order of their calls. */
export function withResultsGathered(
  history: readonly Message[],
): (Exclude<Message, ToolMessage> | ToolMessage[])[] {
  const turns: ReturnType<typeof withResultsGathered> = [];
  let order: string[] = [];
  for (const message of history) {
    const last = turns.at(-1);
    if (message.role === 'assistant') order = toolCallsOf(message).map(({ id }) => id);
    if (message.role !== 'tool') turns.push(message);
    else if (!Array.isArray(last)) turns.push([message]);
    else {
      last.push(message);
      last.sort((a, b) => order.indexOf(a.callId) - order.indexOf(b.callId));
    }
  }
  return turns;
}
