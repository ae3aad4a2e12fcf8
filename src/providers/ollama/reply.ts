import { z } from 'zod';
import type { AssistantPart, ToolCallPart } from '../../protocol/messages.js';
import type { ModelCall, ModelReply, ModelRequest } from '../../protocol/model.js';
import { brokenStream } from '../errors.js';
import { toolCallOf } from '../tool-calls.js';
import { type CallNamer, callNamer } from '../unnamed-calls.js';

const text = z.string().nullish();
const tokens = z.number().nullish();

const callSchema = z.object({
  id: text,
  function: z.object({ name: z.string(), arguments: z.unknown().optional() }),
});

const chunkSchema = z.object({
  message: z.object({ content: text, thinking: text, tool_calls: z.array(callSchema).nullish() }).nullish(),
  done: z.boolean().nullish(),
  done_reason: text,
  prompt_eval_count: tokens,
  eval_count: tokens,
});

/** Assembles a reply from the lines of a chat stream, or from a whole response. Each call arrives whole. */
export class ChatReply {
  readonly #calls: ToolCallPart[] = [];
  readonly #usage = { input: 0, output: 0 };
  readonly #nameCall: CallNamer;
  #text = '';
  #thinking = '';
  #doneReason: string | undefined;

  constructor(
    private readonly provider: string,
    private readonly request: ModelRequest,
    private readonly call: ModelCall,
  ) {
    this.#nameCall = callNamer(request.messages);
  }

  add(raw: unknown): void {
    const chunk = chunkSchema.safeParse(raw).data;
    if (!chunk) throw brokenStream(this.provider, 'held an event of an unknown shape');
    if (chunk.done) this.#doneReason = chunk.done_reason ?? 'stop';
    this.#usage.input = chunk.prompt_eval_count ?? this.#usage.input;
    this.#usage.output = chunk.eval_count ?? this.#usage.output;
    const { content, thinking, tool_calls } = chunk.message ?? {};
    if (thinking) {
      this.#thinking += thinking;
      this.call.onReasoning(thinking);
    }
    if (content) {
      this.#text += content;
      this.call.onText(content);
    }
    for (const { id, function: called } of tool_calls ?? []) {
      const json =
        typeof called.arguments === 'string' ? called.arguments : JSON.stringify(called.arguments ?? {});
      this.#calls.push(
        toolCallOf({ id: this.#nameCall(id), name: called.name, json }, this.request.tools, false),
      );
    }
  }

  finish(requireDone: boolean): ModelReply {
    const content: AssistantPart[] = [];
    if (this.#thinking) content.push({ type: 'reasoning', text: this.#thinking });
    if (this.#text) content.push({ type: 'text', text: this.#text });
    content.push(...this.#calls);
    if (this.#doneReason === undefined && (requireDone || content.length === 0)) {
      throw brokenStream(this.provider, 'ended before it was finished');
    }
    const ending = this.#doneReason === 'length' ? 'length' : 'stop';
    return {
      message: { role: 'assistant', content, origin: { provider: this.provider, model: this.request.model } },
      finishReason: this.#calls.length > 0 ? 'tool-calls' : ending,
      usage: this.#usage,
    };
  }
}
