import { randomUUID } from 'node:crypto';
import { textOf } from '../../src/protocol/messages.js';
import type { ModelReply, ProviderAdapter } from '../../src/protocol/model.js';
import { delay } from '../../src/util/waiting.js';
import { note, setup } from './child.js';
import { Dice } from './dice.js';

const TOOLS = ['charge', 'core/ship'];
const FOR_EVER_MS = 2 ** 31 - 1;

/** Answers `<work> <requestId>` from the history alone, so that it can carry on a run that another node began. */
export function chaosModel(onCall: (requestId: string) => void): ProviderAdapter {
  return {
    id: 'mock',
    defaultModel: 'mock',
    async chat({ messages }, { signal, onText }) {
      const start = messages.findLastIndex(({ role }) => role === 'user');
      const [prompt, ...since] = messages.slice(start);
      const [, work = '', id = ''] = /(\S+) (\S+)\s*$/.exec(prompt ? textOf(prompt) : '') ?? [];
      const step = since.filter(({ role }) => role === 'assistant').length;
      // A model is asked only about a request that is in the journal.
      note('accepted', id, work);
      onCall(id);
      const thinkMs = new Dice(setup.seed, `${id} ${step}`).between(20, 400);
      await delay(work === 'order' ? thinkMs : FOR_EVER_MS, signal);

      const name = TOOLS[step];
      if (name) return replyOf({ type: 'tool-call', id: `${id}-${step}`, name, input: { id } });
      const text = randomUUID();
      note('produced', id, text);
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
