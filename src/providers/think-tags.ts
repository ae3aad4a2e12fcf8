import type { AssistantPart } from '../protocol/messages.js';
import type { ModelCall, ModelReply } from '../protocol/model.js';

const OPEN = '<think>';
const CLOSE = '</think>';
/** The end of a block that the server's template opened in the prompt. A tag within a sentence is only talk of one. */
const LONE_CLOSE = /^<\/think>|<\/think>(?=\n|\{)/m;

type Listener = Pick<ModelCall, 'onText' | 'onReasoning'>;

/**
 * Runs a call whose model may begin its text with `<think>` blocks, and turns those into reasoning, both in
 * the stream and in the reply. A reply that ends inside a block is not whole.
 */
export async function withThinkTagsRead(
  call: ModelCall,
  ask: (call: ModelCall) => Promise<ModelReply>,
): Promise<ModelReply> {
  const live = new ThinkSplitter(call);
  const reply = await ask({ ...call, onText: (delta) => live.add(delta) });
  live.end();

  const { content } = reply.message;
  const first = content.find((part) => part.type === 'text');
  if (!first?.text.includes('think>')) return reply;
  // Text beside tool calls is no answer, so it stays as it was streamed. So does that of a server that sorts reasoning itself.
  const lone = content.some(({ type }) => type === 'reasoning' || type === 'tool-call')
    ? -1
    : first.text.search(LONE_CLOSE);
  const wasOpened = lone >= 0 && !first.text.slice(0, lone).includes(OPEN);
  let thought = '';
  let text = '';
  const whole = new ThinkSplitter({
    onText: (delta) => {
      text += delta;
    },
    onReasoning: (delta) => {
      thought += delta;
    },
  });
  whole.add(wasOpened ? OPEN + first.text : first.text);
  const isOpen = whole.end();
  const parts: AssistantPart[] = [];
  if (thought.trim()) parts.push({ type: 'reasoning', text: thought, providerMetadata: { field: 'think' } });
  if (text) parts.push({ ...first, text });
  return {
    ...reply,
    message: { ...reply.message, content: content.flatMap((part) => (part === first ? parts : part)) },
    finishReason: isOpen && reply.finishReason === 'stop' ? 'length' : reply.finishReason,
  };
}

/** Sorts text as it arrives. It holds back only what may yet turn out to be a tag. */
class ThinkSplitter {
  #state: 'before' | 'inside' | 'between' | 'answer' = 'before';
  #held = '';
  /** The blank space that the text began with. It is kept apart, so that it is read only once. */
  #space = '';

  constructor(private readonly listener: Listener) {}

  add(delta: string): void {
    if (this.#state === 'answer') this.listener.onText(delta);
    else {
      this.#held += delta;
      while (this.#state === 'inside' ? this.#leavesBlock() : this.#entersBlock());
    }
  }

  /** @returns whether a block is still open. */
  end(): boolean {
    const isOpen = this.#state === 'inside';
    const rest = this.#space + this.#held;
    if (rest) this.listener[isOpen ? 'onReasoning' : 'onText'](rest);
    return isOpen;
  }

  #entersBlock(): boolean {
    const start = this.#held.trimStart();
    if (this.#state === 'before') this.#space += this.#held.slice(0, this.#held.length - start.length);
    this.#held = start;
    if (start.startsWith(OPEN)) {
      this.#space = '';
      this.#held = start.slice(OPEN.length);
      this.#state = 'inside';
      return true;
    }
    if (!OPEN.startsWith(start)) {
      this.listener.onText(this.#space + start);
      this.#space = '';
      this.#held = '';
      this.#state = 'answer';
    }
    return false;
  }

  #leavesBlock(): boolean {
    const held = this.#held;
    const close = held.indexOf(CLOSE);
    const bracket = close >= 0 ? -1 : held.lastIndexOf('<');
    const undecided = bracket >= 0 && CLOSE.startsWith(held.slice(bracket)) ? bracket : held.length;
    const end = close >= 0 ? close : undecided;
    if (end > 0) this.listener.onReasoning(held.slice(0, end));
    this.#held = held.slice(close >= 0 ? close + CLOSE.length : end);
    if (close >= 0) this.#state = 'between';
    return close >= 0;
  }
}
