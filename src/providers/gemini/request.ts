import type {
  Content,
  FunctionCallingConfigMode,
  GenerateContentConfig,
  GenerationConfig,
  Part,
  ThinkingConfig,
  ThinkingLevel,
  Tool,
} from '@google/genai';
import type { ModelRules } from '../../config/settings/providers.js';
import type {
  AssistantMessage,
  AssistantPart,
  ContentPart,
  Message,
  ToolMessage,
} from '../../protocol/messages.js';
import { toolCallsOf } from '../../protocol/messages.js';
import type { ModelRequest } from '../../protocol/model.js';
import { isRecord } from '../../protocol/validation.js';
import { bodyUnder, type CallRules, declaredTools, nearestEffort } from '../call-rules.js';
import { leftOut, sourceOf } from '../part-source.js';
import { stringAt } from '../plugin/fields.js';
import { wireName } from '../tool-calls.js';
import { wireTools } from '../tool-schema.js';
import { withResultsGathered } from '../unnamed-calls.js';

/** Gemini 3 refuses a call without a signature, unless it bears this. */
const NEVER_SIGNED = 'skip_thought_signature_validator';

interface Target {
  provider: string;
  model: string;
  rules: ModelRules;
}

/** The SDK has no type for the REST body, so this is put together from its types for the fields. */
interface Body extends Pick<GenerateContentConfig, 'store'> {
  contents: Content[];
  systemInstruction?: Content;
  tools?: Tool[];
  toolConfig?: { functionCallingConfig: { mode: `${FunctionCallingConfigMode}` } };
  generationConfig: Omit<GenerationConfig, 'thinkingConfig'> & { thinkingConfig?: Thinking };
}

export function generateRequest(request: ModelRequest, provider: string, rules: CallRules): object {
  const { model, system, maxOutputTokens, temperature, responseSchema } = request;
  const { $schema, ...responseJsonSchema } = responseSchema ?? {};
  // Models before Gemini 3 refuse JSON output together with tools, even forbidden ones.
  const enforced = responseSchema && (rules.structuredOutput ?? request.tools.length === 0);
  const { tools, forbidden } = declaredTools(
    enforced ? { ...request, withheldTools: [] } : request,
    rules,
    'toolConfig',
  );
  const functionDeclarations = wireTools(tools, 'gemini', rules.warn).map(
    ({ name, description, schema }) => ({
      name,
      description,
      parametersJsonSchema: schema,
    }),
  );
  const hasTools = functionDeclarations.length > 0;
  const body: Body = {
    contents: wireContents(request.messages, { provider, model, rules }),
    systemInstruction: system ? { parts: [{ text: system }] } : undefined,
    tools: hasTools ? [{ functionDeclarations }] : undefined,
    toolConfig: hasTools && forbidden ? { functionCallingConfig: { mode: 'NONE' } } : undefined,
    generationConfig: {
      maxOutputTokens,
      temperature,
      ...(enforced && { responseMimeType: 'application/json', responseJsonSchema }),
    },
    // Without it, a project may keep its requests in Google's logs.
    store: false,
  };
  const thinkingConfig = thinkingFor(request, rules);
  const omit = rules.omit?.flatMap((path) => [path, `generationConfig.${path}`]);
  return bodyUnder({ ...rules, omit }, body, thinkingConfig && { generationConfig: { thinkingConfig } });
}

function wireContents(messages: readonly Message[], target: Target): Content[] {
  const contents: { role: 'user' | 'model'; parts: Part[] }[] = [];
  const add = (role: 'user' | 'model', parts: Part[]) => {
    const last = contents.at(-1);
    // Roles must alternate, but a turn of results may hold nothing else.
    if (last?.role === role && ![...last.parts, ...parts].some((part) => part.functionResponse))
      last.parts.push(...parts);
    else if (parts.length > 0) contents.push({ role, parts });
  };
  let asking: AssistantMessage | undefined;
  for (const turn of withResultsGathered(messages)) {
    if (Array.isArray(turn)) {
      const calls = asking?.origin?.provider === target.provider ? toolCallsOf(asking) : [];
      const idOf = ({ callId }: ToolMessage) =>
        stringAt(
          calls.find(({ id }) => id === callId),
          'providerMetadata',
          'id',
        );
      add(
        'user',
        turn.map((result) => responsePart(result, idOf(result))),
      );
      add(
        'user',
        turn.flatMap((result) => attachmentsOf(result, target.rules)),
      );
    } else if (turn.role === 'user') {
      add(
        'user',
        turn.content.flatMap((part) => contentParts(part, target.rules)),
      );
    } else {
      asking = turn;
      add('model', modelParts(turn, target));
    }
  }
  if (contents[0]?.role === 'model')
    contents.unshift({ role: 'user', parts: [{ text: '[Earlier messages are left out.]' }] });
  return contents;
}

function responsePart(result: ToolMessage, id: string | undefined): Part {
  const text = result.content.flatMap((part) => (part.type === 'text' ? part.text : [])).join('\n');
  const response = result.isError ? { error: text } : { output: text };
  return { functionResponse: { id, name: wireName(result.name), response } };
}

/** Only Gemini 3 takes media inside a function's response, but every model takes it in the turn after. */
function attachmentsOf({ name, content }: ToolMessage, rules: ModelRules): Part[] {
  const parts = content.flatMap((part) => (part.type === 'text' ? [] : contentParts(part, rules)));
  return parts.length > 0 ? [{ text: `From the result of ${wireName(name)}:` }, ...parts] : [];
}

function modelParts({ content, origin }: AssistantMessage, { provider, model, rules }: Target): Part[] {
  const isOwn = origin?.provider === provider;
  const parts = content.flatMap((part) => (isOwn ? ownParts(part, rules) : plainParts(part, rules)));
  const firstCall = parts.find((part) => part.functionCall);
  // What this very model left unsigned goes back as it came.
  if (firstCall && !(isOwn && origin.model === model)) firstCall.thoughtSignature ??= NEVER_SIGNED;
  return parts;
}

/** A signature goes back on the part that it came with, even one with no text. */
function ownParts(part: AssistantPart, rules: ModelRules): Part[] {
  const kept = part.providerMetadata?.part;
  if (isRecord(kept)) return [kept];
  const thoughtSignature = stringAt(part.providerMetadata, 'thoughtSignature');
  if (part.type === 'tool-call') {
    const id = stringAt(part.providerMetadata, 'id');
    return [{ functionCall: { id, name: wireName(part.name), args: part.input }, thoughtSignature }];
  }
  if (!thoughtSignature) return plainParts(part, rules);
  if (part.type === 'reasoning') return [{ text: part.text, thought: true, thoughtSignature }];
  if (part.type === 'text') return [{ text: part.text, thoughtSignature }];
  return contentParts(part, rules).map((media) => ({ ...media, thoughtSignature }));
}

function plainParts(part: AssistantPart, rules: ModelRules): Part[] {
  if (part.type === 'tool-call') return [{ functionCall: { name: wireName(part.name), args: part.input } }];
  return part.type === 'reasoning' ? [] : contentParts(part, rules);
}

function contentParts(part: ContentPart, rules: ModelRules): Part[] {
  if (part.type === 'text') return part.text ? [{ text: part.text }] : [];
  const source = sourceOf(part);
  const { mimeType } = source;
  if (source.kind === 'text') {
    const name = part.type === 'file' && part.name;
    return [{ text: `${name ? `File ${name}` : 'A file'}:\n${source.text}` }];
  }
  if (rules.vision === false && (part.type === 'image' || mimeType.startsWith('image/'))) {
    return [{ text: leftOut(part, 'this model cannot see images') }];
  }
  const known = mimeType !== 'application/octet-stream';
  if (source.kind === 'url') return [{ fileData: { fileUri: source.url, ...(known && { mimeType }) } }];
  if (!/^(image|audio|video|text)\/|^application\/pdf$/.test(mimeType)) {
    return [{ text: leftOut(part, `this model cannot read ${mimeType}`) }];
  }
  return [{ inlineData: { mimeType, data: source.data } }];
}

/** The SDK's enum is spelt out, since using it would load the SDK. */
type Thinking = Omit<ThinkingConfig, 'thinkingLevel'> & { thinkingLevel?: `${ThinkingLevel}` };

const LEVELS = { minimal: 'MINIMAL', low: 'LOW', medium: 'MEDIUM', high: 'HIGH' } as const;
const BUDGETS = { none: 0, low: 1_024, medium: 8_192, high: 24_576 };

/** A request's effort: a budget for Gemini 2.5, and a level since. The API refuses both at once, so each clears the other. */
function thinkingFor(request: ModelRequest, rules: CallRules): Thinking | undefined {
  if (rules.facts.thinkingOn === 'enabled') {
    const effort = nearestEffort(request, rules, ['none', 'low', 'medium', 'high']);
    return effort && { thinkingBudget: BUDGETS[effort], thinkingLevel: undefined };
  }
  const effort = nearestEffort(request, rules, ['minimal', 'low', 'medium', 'high']);
  return effort && { thinkingLevel: LEVELS[effort], thinkingBudget: undefined };
}
