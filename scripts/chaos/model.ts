import { randomUUID } from 'node:crypto';
import { type Message, textOf } from '../../src/protocol/messages.js';
import type { ModelReply, ProviderAdapter } from '../../src/protocol/model.js';
import { delay } from '../../src/util/waiting.js';
import { note, setup } from './child.js';
import { Dice } from './dice.js';

/** The work of a turn that is answered at once, and the start of its id. */
export const IDLE = 'idle';
/** This version's name for the tool that charges. */
export const PAYMENT = setup.tools === 'renamed' ? 'bill' : 'charge';
const SHIP = 'core/ship';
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
      if (work === IDLE) return replyOf({ type: 'text', text: 'Hello.' });
      const step = since.filter(({ role }) => role === 'assistant').length;
      // A model is asked only about a request that is in the journal.
      note('accepted', id, work);
      onCall(id);
      const thinkMs = new Dice(setup.seed, `${id} ${step}`).between(20, 400);
      await delay(work === 'order' || work === 'to-race' ? thinkMs : FOR_EVER_MS, signal);

      const last = lastResultIn(since);
      if (last?.name === SHIP && last.isUnknown) note('doubted', id);
      const name = nextTool(last);
      if (name) return replyOf({ type: 'tool-call', id: `${id}-${step}`, name, input: { id } });
      const text = randomUUID();
      note('produced', id, text);
      onText(text);
      return replyOf({ type: 'text', text });
    },
  };
}

function lastResultIn(messages: Message[]) {
  const result = messages.findLast((message) => message.role === 'tool');
  if (!result) return undefined;
  const isUnknown = /outcome (is )?unknown|OUTCOME_UNKNOWN/.test(JSON.stringify(result));
  return { name: result.name, isUnknown, hasFailed: Boolean(result.isError) && !isUnknown };
}

/** Like a real model, it charges again under the new name when it is told that the old tool is gone. */
function nextTool(last: ReturnType<typeof lastResultIn>): string | undefined {
  if (last?.name === SHIP) return undefined;
  return !last || (last.hasFailed && last.name !== PAYMENT) ? PAYMENT : SHIP;
}

function replyOf(part: ModelReply['message']['content'][number]): ModelReply {
  return {
    message: { role: 'assistant', content: [part] },
    finishReason: part.type === 'tool-call' ? 'tool-calls' : 'stop',
    usage: { input: 10, output: 10 },
  };
}
