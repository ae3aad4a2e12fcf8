import { type Message, type ToolMessage, toolCallsOf, toolError } from '../protocol/messages.js';

export const NOT_RUN = 'This call was interrupted before it gave a result.';

/** Groups messages into what must stay or go together: each message, with the results that follow it. */
export function exchangesOf(messages: readonly Message[]): Message[][] {
  const exchanges: Message[][] = [];
  for (const message of messages) {
    const last = exchanges.at(-1);
    if (last && message.role === 'tool') last.push(message);
    else exchanges.push([message]);
  }
  return exchanges;
}

/** Gives each call exactly one result, directly after it, and drops results that answer no call. Providers refuse anything else. */
export function paired(messages: readonly Message[]): Message[] {
  return exchangesOf(messages).flatMap(([first, ...rest]): Message[] => {
    if (!first || first.role === 'tool') return [];
    if (first.role === 'user') return [first];
    const unclaimed = rest.filter((message): message is ToolMessage => message.role === 'tool');
    const results = toolCallsOf(first).map((call) => {
      const index = unclaimed.findIndex(({ callId }) => callId === call.id);
      return (index < 0 ? undefined : unclaimed.splice(index, 1)[0]) ?? toolError(call, NOT_RUN);
    });
    return [first, ...results];
  });
}
