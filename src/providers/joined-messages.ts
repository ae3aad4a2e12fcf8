import {
  type AssistantMessage,
  type AssistantPart,
  type Message,
  textOf,
  toolCallsOf,
} from '../protocol/messages.js';

/** Models whose chat templates demand that roles alternate, wherever they are served. */
export const ALTERNATING = /(mi[sx]|minis|magis|devs|codes|pix)tral|gemma/i;

/**
 * Joins neighbouring messages of one role, since the chat templates of many models demand that roles alternate.
 * An assistant's message that says nothing is left out, as strict servers refuse it.
 */
export function joinedByRole(messages: readonly Message[]): Message[] {
  const joined: Message[] = [];
  for (const message of messages) {
    if (message.role === 'assistant' && !message.content.some(isSaid)) continue;
    const last = joined.at(-1);
    if (last?.role === 'user' && message.role === 'user')
      joined.splice(-1, 1, { role: 'user', content: [...last.content, ...message.content] });
    else if (last?.role === 'assistant' && message.role === 'assistant' && toolCallsOf(last).length === 0)
      joined.splice(-1, 1, continued(last, message));
    else joined.push(message);
  }
  return joined;
}

const isSaid = (part: AssistantPart) =>
  part.type !== 'reasoning' && (part.type !== 'text' || part.text !== '');

/** The two may be by different models, so only the later keeps its reasoning. */
function continued(earlier: AssistantMessage, later: AssistantMessage): AssistantMessage {
  const text = textOf(earlier) + (textOf(later) && '\n\n');
  const media = earlier.content.filter(({ type }) => type === 'image' || type === 'file');
  return { ...later, content: [...media, { type: 'text', text }, ...later.content] };
}
