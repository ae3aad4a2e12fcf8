import { z } from 'zod';
import { newId } from '../../protocol/ids.js';
import type { AssistantPart } from '../../protocol/messages.js';
import type { FinishReason, ModelCall, ModelReply, ModelRequest, Usage } from '../../protocol/model.js';
import { brokenStream, fromStreamError } from '../errors.js';
import { toolCallOf } from '../tool-calls.js';

const text = z.string().nullish();
const tokens = z.number().nullish();

const callDeltaSchema = z.object({
  index: z.number().nullish(),
  id: text,
  function: z.object({ name: text, arguments: text }).nullish(),
});

const chunkSchema = z.object({
  error: z.unknown().optional(),
  choices: z
    .array(
      z.object({
        finish_reason: text,
        delta: z
          .object({
            content: text,
            refusal: text,
            reasoning: text,
            reasoning_content: text,
            tool_calls: z.array(callDeltaSchema).nullish(),
          })
          .nullish(),
      }),
    )
    .nullish(),
  usage: z
    .object({
      prompt_tokens: tokens,
      completion_tokens: tokens,
      prompt_tokens_details: z.object({ cached_tokens: tokens }).nullish(),
      completion_tokens_details: z.object({ reasoning_tokens: tokens }).nullish(),
    })
    .nullish(),
});

/** Assembles a reply from the chunks of a chat completion. */
export class ChatReply {
  #text = '';
  #reasoning = '';
  #refused = false;
  #finishReason: string | undefined;
  #usage: Usage = { input: 0, output: 0 };
  readonly #calls: { index: number; id: string; name: string; json: string }[] = [];

  constructor(
    private readonly provider: string,
    private readonly request: ModelRequest,
    private readonly call: ModelCall,
  ) {}

  add(event: unknown): void {
    const chunk = chunkSchema.safeParse(event).data;
    if (!chunk) throw brokenStream(this.provider, 'held a chunk of an unknown shape');
    if (chunk.error) throw fromStreamError(this.provider, chunk.error);
    const { usage } = chunk;
    if (usage) {
      this.#usage = {
        input: usage.prompt_tokens ?? 0,
        output: usage.completion_tokens ?? 0,
        cacheRead: usage.prompt_tokens_details?.cached_tokens ?? undefined,
        reasoning: usage.completion_tokens_details?.reasoning_tokens ?? undefined,
      };
    }
    const { delta, finish_reason } = chunk.choices?.[0] ?? {};
    if (finish_reason) this.#finishReason = finish_reason;
    if (!delta) return;

    const reasoning = delta.reasoning_content || delta.reasoning;
    if (reasoning) {
      this.#reasoning += reasoning;
      this.call.onReasoning(reasoning);
    }
    const said = delta.content || delta.refusal;
    if (said) {
      this.#text += said;
      this.call.onText(said);
    }
    if (delta.refusal) this.#refused = true;
    for (const callDelta of delta.tool_calls ?? []) this.#addToCall(callDelta);
  }

  finish(): ModelReply {
    if (this.#finishReason === undefined) throw brokenStream(this.provider, 'ended before it was finished');
    const content: AssistantPart[] = [];
    if (this.#reasoning) content.push({ type: 'reasoning', text: this.#reasoning });
    if (this.#text) content.push({ type: 'text', text: this.#text });
    for (const raw of this.#calls) {
      const cutOff = this.#finishReason === 'length' && raw === this.#calls.at(-1);
      content.push(toolCallOf({ ...raw, id: raw.id || newId() }, this.request.tools, cutOff));
    }
    const origin = { provider: this.provider, model: this.request.model };
    return {
      message: { role: 'assistant', content, origin },
      finishReason: this.#reason(),
      usage: this.#usage,
    };
  }

  /** Some servers give parallel calls the same index or none, so a new id also begins a new call. */
  #addToCall({ index, id, function: fragment }: z.output<typeof callDeltaSchema>): void {
    let call = this.#calls.findLast(
      (known) => known.index === (index ?? 0) && (!id || !known.id || known.id === id),
    );
    if (!call) {
      call = { index: index ?? 0, id: '', name: '', json: '' };
      this.#calls.push(call);
    }
    call.id ||= id ?? '';
    call.name ||= fragment?.name ?? '';
    call.json += fragment?.arguments ?? '';
  }

  #reason(): FinishReason {
    if (this.#calls.length > 0) return 'tool-calls';
    if (this.#refused || this.#finishReason === 'content_filter') return 'refusal';
    return this.#finishReason === 'length' ? 'length' : 'stop';
  }
}
