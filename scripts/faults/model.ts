import { randomUUID } from 'node:crypto';
import { textOf } from '../../src/protocol/messages.js';
import type { ModelReply, ProviderAdapter } from '../../src/protocol/model.js';
import type { EntryKind } from './ledger.js';

export interface ModelHost {
  note(kind: EntryKind, id: string, value?: string): void;
  /** Resolves when the model may go on from a `pause`. */
  pause(signal: AbortSignal): Promise<void>;
}

/**
 * Follows a prompt such as `do r1: charge pause charge`, which names a request and its tools.
 * It goes by the history alone, so that it can carry on a run that another node began.
 */
export function obedientModel({ note, pause }: ModelHost): ProviderAdapter {
  return {
    id: 'mock',
    defaultModel: 'mock',
    async chat({ messages }, { signal, onText }) {
      const start = messages.findLastIndex(({ role }) => role === 'user');
      const [prompt, ...since] = messages.slice(start);
      const [, request = '', script = ''] = /do (\w+):(.*)\s*$/.exec(prompt ? textOf(prompt) : '') ?? [];
      for (const message of messages)
        if (message.role === 'tool') note('shown', message.callId.replace('-', '.'), textOf(message));

      const step = since.filter(({ role }) => role === 'assistant').length;
      const [, pauses, name] = [...script.matchAll(/ (pause )?(\S+)/g)][step] ?? [];
      if (pauses) await pause(signal);
      const action = `${request}.${step + 1}`;
      if (name) return replyOf({ type: 'tool-call', id: action.replace('.', '-'), name, input: { action } });
      const text = randomUUID();
      note('produced', request, text);
      onText(text);
      return replyOf({ type: 'text', text });
    },
  };
}

function replyOf(part: ModelReply['message']['content'][number]): ModelReply {
  return {
    message: { role: 'assistant', content: [part] },
    finishReason: part.type === 'tool-call' ? 'tool-calls' : 'stop',
    usage: { input: 10, output: 10 },
  };
}
