import type Anthropic from '@anthropic-ai/sdk';
import { toolCallsOf } from '../../protocol/messages.js';
import type { ModelRequest, ToolSpec } from '../../protocol/model.js';
import type { ModelRules } from '../../protocol/settings/providers.js';
import { numberAt, stringAt } from '../plugin/fields.js';
import { withRules } from '../ruled-body.js';
import { wireName } from '../tool-calls.js';
import { wireSchema } from '../tool-schema.js';
import { textBlock } from './content.js';
import { BREAKPOINT, isThinking, type Turn, wireTurns } from './history.js';
import { outputFormat } from './output-format.js';

/** The API demands a figure, and counts a thinking budget toward it. */
const MAX_ANSWER_TOKENS = 8_192;

/** Uses the four cache breakpoints that the API allows: tools, stable system text, earlier turns and the latest message. */
export async function messagesRequest(
  request: ModelRequest,
  provider: string,
  rules: ModelRules,
  streaming: boolean,
): Promise<Record<string, unknown>> {
  const messages = wireTurns(request.messages, provider, rules);
  const schema = rules.structuredOutput === false ? undefined : request.responseSchema;
  const format = schema && (await outputFormat(schema));
  const budget = numberAt(rules.body, 'thinking', 'budget_tokens') ?? 0;
  const body = withRules(
    {
      model: request.model,
      system: wireSystem(request),
      messages,
      ...wireTools(request),
      max_tokens: request.maxOutputTokens ?? MAX_ANSWER_TOKENS + budget,
      temperature: request.temperature,
      output_config: format && { format },
    },
    rules,
  );
  if (stringAt(body, 'thinking', 'type') === 'enabled' && beganWithoutThinking(messages))
    delete body.thinking;
  return { ...body, stream: streaming };
}

function wireSystem({ system = '', stableSystemLength = 0 }: ModelRequest) {
  const [stable] = textBlock(system.slice(0, stableSystemLength));
  if (!stable) return system || undefined;
  return [{ ...stable, ...BREAKPOINT }, ...textBlock(system.slice(stableSystemLength))];
}

/** Calls in the history need their tools declared. When none is on offer, they are declared and forbidden. */
function wireTools({
  tools,
  messages,
}: ModelRequest): Pick<Anthropic.MessageCreateParams, 'tools' | 'tool_choice'> {
  if (tools.length > 0) {
    const last = tools.at(-1);
    return { tools: tools.map((tool) => ({ ...wireTool(tool), ...(tool === last && BREAKPOINT) })) };
  }
  const calls = messages.flatMap((message) => (message.role === 'assistant' ? toolCallsOf(message) : []));
  if (calls.length === 0) return {};
  const names = [...new Set(calls.map(({ name }) => name))];
  return {
    tools: names.map((name) => wireTool({ name, description: 'No longer available.', inputSchema: {} })),
    tool_choice: { type: 'none' },
  };
}

function wireTool(tool: ToolSpec): Anthropic.Tool {
  return { name: wireName(tool.name), description: tool.description, input_schema: wireSchema(tool) };
}

/** A thinking budget is refused in a tool loop that did not begin with thinking, as one from another family. */
function beganWithoutThinking(turns: readonly Turn[]): boolean {
  const asked = turns.findLastIndex(
    ({ role, content }) => role === 'user' && content.every(({ type }) => type !== 'tool_result'),
  );
  const first = turns[asked + 1]?.content[0];
  return first !== undefined && !isThinking(first);
}
