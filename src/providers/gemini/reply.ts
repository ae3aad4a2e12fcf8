import { z } from 'zod';
import type { AssistantPart } from '../../protocol/messages.js';
import type { FinishReason, ModelCall, ModelReply, ModelRequest, Usage } from '../../protocol/model.js';
import { brokenStream } from '../errors.js';
import { toolCallOf } from '../tool-calls.js';
import { type CallNamer, callNamer } from '../unnamed-calls.js';

const text = z.string().nullish();
const tokens = z.number().nullish();

const partSchema = z.looseObject({
  text,
  thought: z.boolean().nullish(),
  thoughtSignature: text,
  functionCall: z
    .object({ id: text, name: text, args: z.unknown().optional(), willContinue: z.boolean().nullish() })
    .nullish(),
  inlineData: z.object({ mimeType: text, data: z.string() }).nullish(),
  fileData: z.object({ mimeType: text, fileUri: z.string() }).nullish(),
});

const usageSchema = z.object({
  promptTokenCount: tokens,
  toolUsePromptTokenCount: tokens,
  cachedContentTokenCount: tokens,
  candidatesTokenCount: tokens,
  thoughtsTokenCount: tokens,
});

const candidateSchema = z.object({
  index: z.number().nullish(),
  content: z.object({ parts: z.array(partSchema).nullish() }).nullish(),
  finishReason: text,
});

const chunkSchema = z.object({
  candidates: z.array(candidateSchema).nullish(),
  promptFeedback: z.object({ blockReason: text }).nullish(),
  usageMetadata: usageSchema.nullish(),
});

const REFUSED = /SAFETY|RECITATION|BLOCKLIST|PROHIBITED_CONTENT|SPII|LANGUAGE|MODEL_ARMOR|OTHER|NO_IMAGE/;
export const CUT_SHORT = /MAX_TOKENS|CONTINUATION|TOO_MANY_TOOL_CALLS/;
/** The model botched its reply, and another attempt may well succeed. */
const BOTCHED = /MALFORMED|UNEXPECTED_TOOL_CALL/;

type Part = z.output<typeof partSchema>;

/** Assembles a reply from the chunks of a stream, or from a whole response. Parts keep their order. */
export class GenerateReply {
  readonly #content: AssistantPart[] = [];
  readonly #usage: z.output<typeof usageSchema> = {};
  readonly #nameCall: CallNamer;
  #finishReason: string | undefined;
  #blocked = false;

  constructor(
    private readonly provider: string,
    private readonly request: Pick<ModelRequest, 'model' | 'messages' | 'tools'>,
    private readonly listener?: Pick<ModelCall, 'onText' | 'onReasoning'>,
  ) {
    this.#nameCall = callNamer(request.messages);
  }

  add(raw: unknown): void {
    const chunk = chunkSchema.safeParse(raw).data;
    if (!chunk) throw brokenStream(this.provider, 'held an event of an unknown shape');
    Object.assign(this.#usage, chunk.usageMetadata);
    if (chunk.promptFeedback?.blockReason) this.#blocked = true;
    const candidate = chunk.candidates?.find(({ index }) => !index);
    const reason = candidate?.finishReason;
    if (reason && reason !== 'FINISH_REASON_UNSPECIFIED') this.#finishReason = reason;
    for (const part of candidate?.content?.parts ?? []) this.#addPart(part);
  }

  finish(requireFinishReason: boolean): ModelReply {
    const reason = this.#finishReason;
    if (!reason && !this.#blocked && (requireFinishReason || this.#content.length === 0)) {
      throw brokenStream(this.provider, 'ended before it was finished');
    }
    if (reason && BOTCHED.test(reason)) throw brokenStream(this.provider, `ended with ${reason}`);
    const origin = { provider: this.provider, model: this.request.model };
    const finishReason = this.#reason();
    // A call in a reply that a filter ended must not run.
    const content = this.#content.filter(({ type }) => type !== 'tool-call' || finishReason !== 'refusal');
    return {
      message: { role: 'assistant', content, origin },
      finishReason,
      usage: this.#normalUsage(),
    };
  }

  #addPart(part: Part): void {
    const { text, thought, thoughtSignature, functionCall, inlineData, fileData } = part;
    const signed = thoughtSignature ? { providerMetadata: { thoughtSignature } } : undefined;
    const media = inlineData ?? fileData;
    if (functionCall) this.#addCall(functionCall, signed?.providerMetadata);
    else if (media && !thought) {
      const mimeType = media.mimeType ?? undefined;
      const source = 'data' in media ? { data: media.data } : { url: media.fileUri };
      this.#content.push({
        type: mimeType?.startsWith('image/') ? 'image' : 'file',
        mimeType,
        ...source,
        ...signed,
      });
    } else if (typeof text === 'string') {
      const type = thought ? 'reasoning' : 'text';
      const last = this.#content.at(-1);
      // A signed part is never joined to another.
      if (!signed && last?.type === type && !last.providerMetadata) last.text += text;
      else if (text || signed) this.#content.push({ type, text, ...signed });
      if (text) this.listener?.[thought ? 'onReasoning' : 'onText'](text);
    } else if (Object.keys(part).length > 0) {
      // Drafts of images and the steps of hosted tools are no part of the answer, but must go back.
      this.#content.push({ type: 'reasoning', text: '', providerMetadata: { part } });
    }
  }

  #addCall({ id, name, args, willContinue }: NonNullable<Part['functionCall']>, signature?: object): void {
    if (!name) return;
    // Arguments that come in pieces are Vertex AI's alone. A call that has them is reported, and not run.
    const json = willContinue ? '{' : JSON.stringify(args ?? {});
    const call = toolCallOf({ id: this.#nameCall(id), name, json }, this.request.tools, false);
    if (id || signature) call.providerMetadata = { ...signature, ...(id && { id }) };
    this.#content.push(call);
  }

  #reason(): FinishReason {
    if (this.#blocked || REFUSED.test(this.#finishReason ?? '')) return 'refusal';
    if (this.#content.some(({ type }) => type === 'tool-call')) return 'tool-calls';
    return CUT_SHORT.test(this.#finishReason ?? '') ? 'length' : 'stop';
  }

  /** Gemini counts thoughts apart from the answer, and what hosted tools read apart from the prompt. */
  #normalUsage(): Usage {
    const usage = this.#usage;
    const reasoning = usage.thoughtsTokenCount ?? 0;
    return {
      input: (usage.promptTokenCount ?? 0) + (usage.toolUsePromptTokenCount ?? 0),
      output: (usage.candidatesTokenCount ?? 0) + reasoning,
      cacheRead: usage.cachedContentTokenCount ?? 0,
      reasoning,
    };
  }
}
