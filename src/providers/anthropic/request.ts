import type Anthropic from '@anthropic-ai/sdk';
import { toolCallsOf } from '../../protocol/messages.js';
import type { ModelRequest, ToolSpec } from '../../protocol/model.js';
import { bodyUnder, type CallRules } from '../call-rules.js';
import { numberAt, stringAt } from '../plugin/fields.js';
import { wireTools } from '../tool-schema.js';
import { textBlock } from './content.js';
import { BREAKPOINT, isThinking, type Turn, wireTurns } from './history.js';
import { outputFormat } from './output-format.js';
import { DROP_UNBOUND, effortFields } from './thinking.js';

/** The API demands `max_tokens`. This much is safe for a model whose limit we do not know. */
const UNKNOWN_MODEL_TOKENS = 8_192;
/** Room to think and then answer, which still fits in a window of 200,000 tokens beside a prompt that is due for compression. */
const MIN_DEFAULT_TOKENS = 32_000;
/** The first version of the API that has no sampling parameters. The SDK sends it unless a header names another. */
const UNSAMPLED_VERSION = '2026-10-21';
const SAMPLING = ['temperature', 'top_p', 'top_k'];

/** The SDK's own body, with turns that may hold blocks newer than the SDK, and the temperature of earlier versions. */
type Body = Omit<Anthropic.Beta.MessageCreateParams, 'messages'> & { messages: Turn[]; temperature?: number };

/** Uses the four cache breakpoints that the API allows: tools, stable system text, earlier turns and the latest message. */
export async function messagesRequest(
  request: ModelRequest,
  { provider, version }: { provider: string; version: string | null },
  rules: CallRules,
  streaming: boolean,
): Promise<Record<string, unknown>> {
  const messages = wireTurns(request.messages, provider, rules);
  const schema = rules.structuredOutput === false ? undefined : request.responseSchema;
  const format = schema && (await outputFormat(schema));
  const effort = effortFields(request, rules);
  const own: Body = {
    model: request.model,
    system: wireSystem(request),
    messages,
    ...toolFields(request, rules),
    max_tokens: request.maxOutputTokens ?? defaultMaxTokens(rules, effort),
    temperature: request.temperature,
    thinking: rules.facts.bindsThinking ? DROP_UNBOUND : undefined,
    output_config: format && { format },
  };
  const body = bodyUnder(rules, own, effort);
  if (stringAt(body, 'thinking', 'type') === 'enabled' && beganWithoutThinking(messages))
    delete body.thinking;
  // Other vendors' servers copy this API, and still take sampling values.
  if (/claude/i.test(request.model) && (version ?? UNSAMPLED_VERSION) >= UNSAMPLED_VERSION) {
    for (const name of SAMPLING.filter((name) => body[name] !== undefined)) {
      delete body[name];
      rules.warn(`Anthropic's API no longer takes ${name}, so it was not sent to ${request.model}.`);
    }
  }
  return { ...body, stream: streaming };
}

/** Thinking counts toward the figure, whether it was given a budget or comes unasked. */
function defaultMaxTokens({ facts, body, options }: CallRules, effort: object): number {
  const budgets = [body, effort, options].map((fields) => numberAt(fields, 'thinking', 'budget_tokens') ?? 0);
  const needed = UNKNOWN_MODEL_TOKENS + Math.max(...budgets);
  const limit = facts.maxOutputTokens;
  if (limit === undefined) return needed;
  const usual = Math.min(limit, Math.max(MIN_DEFAULT_TOKENS, limit / 2));
  return budgets.some(Boolean) ? Math.max(usual, needed) : usual;
}

function wireSystem({ system = '', stableSystemLength = 0 }: ModelRequest) {
  const [stable] = textBlock(system.slice(0, stableSystemLength));
  if (!stable) return system || undefined;
  return [{ ...stable, ...BREAKPOINT }, ...textBlock(system.slice(stableSystemLength))];
}

/** When no tool is on offer, those withheld are declared and forbidden. Failing those, calls in the history need theirs declared. */
function toolFields(
  { tools, withheldTools = [], messages }: ModelRequest,
  { warn }: CallRules,
): Pick<Body, 'tools' | 'tool_choice'> {
  const offered = wireTools(tools, 'anthropic', warn);
  const unoffered = () =>
    wireTools(withheldTools.length > 0 ? withheldTools : calledIn(messages), 'anthropic', warn);
  const declared = offered.length > 0 ? offered : unoffered();
  if (declared.length === 0) return {};
  return {
    tools: declared.map(({ name, description, schema }, index) => ({
      name,
      description,
      input_schema: schema,
      ...(index === declared.length - 1 && BREAKPOINT),
    })),
    tool_choice: offered.length > 0 ? undefined : { type: 'none' },
  };
}

function calledIn(messages: ModelRequest['messages']): ToolSpec[] {
  const calls = messages.flatMap((message) => (message.role === 'assistant' ? toolCallsOf(message) : []));
  const names = new Set(calls.map(({ name }) => name));
  return [...names].map((name) => ({ name, description: 'No longer available.', inputSchema: {} }));
}

/** A thinking budget is refused in a tool loop that did not begin with thinking, as one from another family. */
function beganWithoutThinking(turns: readonly Turn[]): boolean {
  const asked = turns.findLastIndex(
    ({ role, content }) => role === 'user' && content.every(({ type }) => type !== 'tool_result'),
  );
  const first = turns[asked + 1]?.content[0];
  return first !== undefined && !isThinking(first);
}
