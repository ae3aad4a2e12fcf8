import type { AiSdkModel } from '../../config/ai-sdk.js';
import type { ModelCall, ModelRequest } from '../../protocol/model.js';
import { isRecord } from '../../protocol/validation.js';
import { valueAt } from '../plugin/fields.js';
import { type SchemaDialect, wireTools } from '../tool-schema.js';
import { merged } from './metadata.js';
import { promptOf } from './prompt.js';

/** A refusal names a field of the provider's body. These are the fields that each of our options becomes. */
const FIELDS = {
  temperature: /temperature$/,
  maxOutputTokens: /max(output|completion)?tokens$/,
  effort: /effort$|thinking(config|level|budget)?$|^reasoning(config)?$/,
  responseFormat: /format|response(json)?schema$|responsemimetype$/,
  toolChoice: /toolchoice$/,
  cache: /cache(control|point)$/,
};

/** Claude caches only up to a marked message. Each package reads the mark that is under its own name. */
const CACHE_MARK = {
  anthropic: { cacheControl: { type: 'ephemeral' } },
  bedrock: { cachePoint: { type: 'default' } },
};

/** Packages spell one field as `top_k` or `topK`. */
const plain = (name: string) => name.toLowerCase().replaceAll('_', '');

/** The options of `doStream` for a request. */
export async function callOptionsOf(
  request: ModelRequest,
  model: AiSdkModel,
  provider: string,
  { onWarning }: ModelCall,
): Promise<object> {
  const allows = (option: keyof typeof FIELDS) => !isOmitted(request, option);
  const dialect = dialectOf(model);
  const withheld = request.tools.length === 0 && allows('toolChoice') ? request.withheldTools : undefined;
  const tools = wireTools(withheld ?? request.tools, dialect, onWarning).map(({ schema, ...tool }) => ({
    type: 'function',
    ...tool,
    inputSchema: schema,
  }));
  // With an output format, several providers refuse tools or never call one. The system prompt gives the schema too.
  const { responseSchema: schema } = request;
  const hasFormat = schema?.type === 'object' && tools.length === 0 && allows('responseFormat');
  const effort = allows('effort') ? request.effort : undefined;
  const isV3 = model.specificationVersion === 'v3';
  const forOpenAI = {
    // Strict mode, which is these packages' default, refuses any schema with an optional field.
    ...(hasFormat && { strictJsonSchema: false }),
    ...(isV3 && effort && { reasoningEffort: effort }),
  };
  const ours =
    Object.keys(forOpenAI).length > 0 ? { openai: forOpenAI, openaiCompatible: forOpenAI } : undefined;
  const prompt = await promptOf(request, model, provider);
  return {
    prompt: dialect === 'anthropic' && allows('cache') ? withCacheMarks(prompt) : prompt,
    ...(tools.length > 0 && { tools, toolChoice: withheld && { type: 'none' } }),
    maxOutputTokens: allows('maxOutputTokens') ? request.maxOutputTokens : undefined,
    temperature: allows('temperature') ? request.temperature : undefined,
    responseFormat: hasFormat ? { type: 'json', name: 'answer', schema } : undefined,
    reasoning: isV3 ? undefined : effort,
    providerOptions: merged<unknown>(ours, usersOptions(request)),
  };
}

/** Specification v3 has no option for effort, and only the packages for OpenAI's protocols take it under a common name. */
export function effortWarning(request: ModelRequest, model: AiSdkModel, sent: unknown): string | undefined {
  if (model.specificationVersion !== 'v3' || !request.effort || isOmitted(request, 'effort'))
    return undefined;
  if (valueAt(sent, 'reasoning_effort') ?? valueAt(sent, 'reasoning', 'effort')) return undefined;
  return `${model.provider} has the AI SDK's specification v3, which cannot carry an effort. Set the package's own option in providerOptions, or upgrade the package.`;
}

function isOmitted({ omit = [] }: ModelRequest, option: keyof typeof FIELDS): boolean {
  return omit.some((field) => FIELDS[option].test(plain(field)));
}

/** The provider options as the user gave them, less the fields that the model has refused. */
function usersOptions({ providerOptions = {}, omit = [] }: ModelRequest) {
  const refused = omit.map(plain);
  const kept = (fields: Record<string, unknown>, path = ''): Record<string, unknown> =>
    Object.fromEntries(
      Object.entries(fields).flatMap(([key, value]) => {
        const name = path + plain(key);
        if (refused.includes(name)) return [];
        const isOnPath = isRecord(value) && refused.some((field) => field.startsWith(`${name}.`));
        return [[key, isOnPath ? kept(value, `${name}.`) : value]];
      }),
    );
  return Object.fromEntries(Object.entries(providerOptions).map(([name, fields]) => [name, kept(fields)]));
}

/** Bedrock, Vertex and gateways serve several families, so the model's name says more than its provider's. */
function dialectOf({ modelId }: AiSdkModel): SchemaDialect {
  if (/claude/i.test(modelId)) return 'anthropic';
  return /gemini/i.test(modelId) ? 'gemini' : 'openai';
}

function withCacheMarks(prompt: object[]): object[] {
  return prompt.map((message, index) =>
    valueAt(message, 'role') === 'system' || index === prompt.length - 1
      ? { ...message, providerOptions: CACHE_MARK }
      : message,
  );
}
