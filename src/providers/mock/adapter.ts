import { GanglionError } from '../../protocol/errors.js';
import { type AssistantPart, textOf } from '../../protocol/messages.js';
import type {
  FinishReason,
  ModelCall,
  ModelProfile,
  ModelReply,
  ModelRequest,
  ProviderAdapter,
  Usage,
} from '../../protocol/model.js';
import { startOf } from '../../protocol/text.js';
import { UNKNOWN_WINDOW } from '../catalogue/defaults.js';

/** What the scripted model says in one call. A string is short for `{ text }`. */
export interface ScriptedReply {
  /** Streamed word by word, or as the deltas given. */
  text?: string | string[];
  reasoning?: string;
  toolCalls?: { name: string; input?: Record<string, unknown>; id?: string }[];
  /** Default: about one token for four characters. */
  usage?: Usage;
  finishReason?: FinishReason;
  /** Thrown after any text has streamed. */
  error?: Error;
}

/** One model call of a script. A function can look at the request, or wait. */
export type ScriptStep =
  | string
  | ScriptedReply
  | ((request: ModelRequest, call: ModelCall) => string | ScriptedReply | Promise<string | ScriptedReply>);

/**
 * A model that follows a script strictly. With no script, it answers anything and says that it is a mock.
 *
 * @example
 * const model = new MockProviderAdapter([{ toolCalls: [{ name: 'add', input: { a: 1, b: 2 } }] }, 'It is 3.']);
 * await new Engine({ providers: { mock: model } }).run('What is 1 + 2?');
 * model.assertDone();
 */
export class MockProviderAdapter implements ProviderAdapter {
  readonly defaultModel = 'mock';
  /** Each request that was made of a script, in order. */
  readonly requests: ModelRequest[] = [];

  constructor(
    private readonly script?: readonly ScriptStep[],
    readonly id = 'mock',
  ) {}

  /** A script has no published window or price, whatever model it stands in for. */
  profileOf(): ModelProfile {
    return { defaultContextTokens: UNKNOWN_WINDOW, selfHosted: true };
  }

  async chat(request: ModelRequest, call: ModelCall): Promise<ModelReply> {
    const step = this.#nextStep(request);
    const number = this.requests.length;
    const said = typeof step === 'function' ? await step(request, call) : step;
    const {
      text = '',
      reasoning,
      toolCalls = [],
      usage,
      finishReason,
      error,
    } = typeof said === 'string' ? { text: said } : said;

    const content: AssistantPart[] = [];
    if (reasoning) {
      call.onReasoning(reasoning);
      content.push({ type: 'reasoning', text: reasoning });
    }
    const deltas = typeof text === 'string' ? text.split(/(?<=\s)(?=\S)/).filter(Boolean) : text;
    for (const delta of deltas) call.onText(delta);
    if (error) throw error;
    if (deltas.length > 0) content.push({ type: 'text', text: deltas.join('') });
    for (const [index, { name, input = {}, id = `call_${number}_${index}` }] of toolCalls.entries()) {
      content.push({ type: 'tool-call', id, name, input });
    }
    return {
      message: { role: 'assistant', content, origin: { provider: this.id, model: request.model } },
      finishReason: finishReason ?? (toolCalls.length > 0 ? 'tool-calls' : 'stop'),
      usage: usage ?? { input: estimate([request.system, request.messages]), output: estimate(content) },
      ...(!usage && { usageIsEstimate: true }),
    };
  }

  /** Throws unless the model was called exactly once for each step of its script. */
  assertDone(): void {
    const steps = this.script?.length ?? 0;
    if (this.requests.length === steps) return;
    const problem =
      this.requests.length < steps
        ? `step ${this.requests.length + 1} was never used`
        : 'a call was not expected';
    throw new GanglionError(
      'SCRIPT_MISMATCH',
      `The script has ${steps} steps and the model got ${this.requests.length} calls: ${problem}.`,
    );
  }

  #nextStep(request: ModelRequest): ScriptStep {
    const last = request.messages.at(-1);
    const prompt = last ? startOf(textOf(last), 200) : '';
    if (!this.script) return `This is the mock provider, not a real model. You said: ${prompt}`;
    const step = this.script[this.requests.push({ ...request, messages: [...request.messages] }) - 1];
    if (step !== undefined) return step;
    throw new GanglionError(
      'SCRIPT_MISMATCH',
      `Unexpected model call ${this.requests.length}: the script has ${this.script.length} steps. The last message was: ${prompt}`,
    );
  }
}

function estimate(value: unknown): number {
  return Math.ceil(JSON.stringify(value).length / 4);
}
