import { type Api, type Asked, halves, type Rule, type Said, type Turn, turn } from './api.js';
import {
  danglingReference,
  digest,
  firstOf,
  hasHalfCharacter,
  hasPlainRoot,
  hasUnreadableImage,
  strayResult,
  unansweredCall,
  unknownKey,
  valuesIn,
} from './checks.js';

const SHARED_FIELDS = `model tools tool_choice parallel_tool_calls stream stream_options temperature top_p top_logprobs
  store metadata user service_tier safety_identifier prompt_cache_key prompt_cache_retention prompt_cache_options`;
const CHAT_FIELDS = `messages max_tokens max_completion_tokens response_format reasoning_effort verbosity stop seed n
  frequency_penalty presence_penalty logit_bias logprobs modalities audio prediction web_search_options`;
const RESPONSES_FIELDS = `input instructions max_output_tokens max_tool_calls text include reasoning truncation
  previous_response_id conversation background prompt context_management`;

const reasons = (model: string) => /^(o\d|gpt-[5-9])/.test(model);
const effortOf = ({ body }: Asked) => body.reasoning_effort ?? body.reasoning?.effort;
const partsOf = (content) => (typeof content === 'string' ? [{ text: content }] : (content ?? []));

function contentOf(content): Pick<Turn, 'text' | 'images'> {
  const parts = partsOf(content);
  const urls = parts.flatMap(({ image_url }) => image_url?.url ?? image_url ?? []);
  return {
    text: parts.map(({ text = '' }) => text).join(''),
    images: urls.flatMap((url) => url.split(';base64,')[1] ?? []),
  };
}

function schemaFault(schema: object): string | undefined {
  if (!hasPlainRoot(schema))
    return "schema must have type 'object' and not have 'oneOf'/'anyOf'/'allOf' at the top level";
  if (danglingReference(schema)) return 'reference can only point to definitions in the schema';
  const arrays = valuesIn(schema).filter((node) => node?.type === 'array');
  if (arrays.some(({ items }) => Array.isArray(items))) return "items is not of type 'object', 'boolean'";
  return arrays.some(({ items }) => items === undefined) ? 'array schema missing items' : undefined;
}

/** The rules of both APIs. `fields` are those that only this one takes. */
const sharedRules = (fields: string): Record<string, Rule> => ({
  unicode: (asked) => hasHalfCharacter(asked) && 'We could not parse the JSON body of your request.',
  'retired model': ({ model, options }) =>
    /^gpt-4o(-mini)?$/.test(model) &&
    !options.retiredModels && {
      status: 404,
      code: 'model_not_found',
      message: `The model \`${model}\` does not exist or you do not have access to it.`,
    },
  'known fields': ({ body }) => {
    const param = unknownKey(body, `${SHARED_FIELDS} ${fields}`);
    return param && { code: 'unknown_parameter', param, message: `Unknown parameter: '${param}'.` };
  },
  sampling: (asked) =>
    'temperature' in asked.body &&
    reasons(asked.model) &&
    effortOf(asked) !== 'none' &&
    unsupported('temperature'),
  effort: (asked) =>
    effortOf(asked) &&
    !reasons(asked.model) &&
    unsupported(asked.body.reasoning ? 'reasoning.effort' : 'reasoning_effort'),
  'tool count': ({ tools }) =>
    tools.length > 128 && {
      code: 'array_above_max_length',
      param: 'tools',
      message: `Invalid 'tools': array too long. Expected an array with maximum length 128, but got an array with length ${tools.length} instead.`,
    },
  'tool names': ({ tools }) =>
    firstOf(
      tools,
      ({ name }, index) =>
        !/^[\w-]{1,64}$/.test(name) &&
        `Invalid 'tools[${index}].name': string does not match pattern '^[a-zA-Z0-9_-]+$'.`,
    ),
  'tool schema': ({ tools }) =>
    firstOf(tools, ({ name, schema }, index) => {
      const fault = schemaFault(schema);
      const message = `Invalid schema for function '${name}': ${fault}.`;
      return fault && { code: 'invalid_function_parameters', param: `tools[${index}].parameters`, message };
    }),
  'tool choice': ({ body, tools }) =>
    body.tool_choice &&
    tools.length === 0 &&
    "Invalid value for 'tool_choice': 'tool_choice' is only allowed when 'tools' are specified.",
  'image type': (asked) =>
    hasUnreadableImage(asked) && {
      code: 'invalid_image_format',
      message:
        "You uploaded an unsupported image. Please make sure your image has one of the following formats: ['png', 'jpeg', 'gif', 'webp'].",
    },
});

function unsupported(param: string, remedy = '') {
  const message = `Unsupported parameter: '${param}' is not supported with this model.${remedy}`;
  return { code: 'unsupported_parameter', param, message };
}

const shared = {
  window: 1_050_000,
  noCredit: { status: 429, code: 'insufficient_quota', message: 'You exceeded your current quota.' },
  errorBody: ({ status = 400, message, code = null, param = null }) => ({
    error: { message, type: status >= 500 ? 'server_error' : 'invalid_request_error', param, code },
  }),
};

const isSystem = ({ role }) => role === 'system' || role === 'developer';
const callOf = (id: string, { name, arguments: json }) => ({ id, name, input: JSON.parse(json) });
const toolOf = ({ name, description, parameters }) => ({ name, description, schema: parameters });

function writeChat({ text, calls, cut, serial, outputTokens }: Said, { body, model, tokens }: Asked) {
  const head = { id: `chatcmpl-${serial}`, created: 1, model };
  const usage = {
    prompt_tokens: tokens,
    completion_tokens: outputTokens,
    total_tokens: tokens + outputTokens,
  };
  const finish_reason =
    { length: 'length', filter: 'content_filter' }[cut] ?? (calls.length > 0 ? 'tool_calls' : 'stop');
  const toolCalls = calls.map(({ id, name, input }) => ({
    id,
    type: 'function',
    function: { name, arguments: JSON.stringify(input) },
  }));
  if (!body.stream) {
    const message = {
      role: 'assistant',
      content: text || null,
      ...(calls.length > 0 && { tool_calls: toolCalls }),
    };
    return { ...head, object: 'chat.completion', choices: [{ index: 0, message, finish_reason }], usage };
  }
  const chunk = (rest: object) => ({ ...head, object: 'chat.completion.chunk', ...rest });
  const deltas = [
    { role: 'assistant' },
    ...halves(text).map((content) => ({ content })),
    ...toolCalls.flatMap(({ function: { name, arguments: json }, ...call }, index) => [
      { tool_calls: [{ index, ...call, function: { name, arguments: '' } }] },
      ...halves(json).map((half) => ({ tool_calls: [{ index, function: { arguments: half } }] })),
    ]),
  ];
  return [
    ...deltas.map((delta) => chunk({ choices: [{ index: 0, delta, finish_reason: null }] })),
    chunk({ choices: [{ index: 0, delta: {}, finish_reason }] }),
    ...(body.stream_options?.include_usage ? [chunk({ choices: [], usage })] : []),
    '[DONE]',
  ];
}

/** OpenAI's chat completions. */
export const chat: Api = {
  ...shared,
  path: /\/chat\/completions$/,
  read: (body) => ({
    model: body.model,
    system: body.messages
      .filter(isSystem)
      .map(({ content }) => contentOf(content).text)
      .join(''),
    turns: body.messages
      .filter((message) => !isSystem(message))
      .map(({ role, content, tool_calls = [], tool_call_id }) =>
        turn(role, {
          ...contentOf(content),
          calls: tool_calls.map((call) => callOf(call.id, call.function)),
          callId: tool_call_id,
        }),
      ),
    tools: (body.tools ?? []).map((tool) => toolOf(tool.function)),
    mayCall: body.tool_choice !== 'none',
    maxOutput: body.max_completion_tokens ?? body.max_tokens,
  }),
  rules: {
    ...sharedRules(CHAT_FIELDS),
    'tools need Responses': ({ model, tools }) =>
      tools.length > 0 &&
      /^gpt-(5\.[6-9]|[6-9])/.test(model) && {
        param: 'reasoning_effort',
        message: `Function tools with reasoning_effort are not supported for ${model} in /v1/chat/completions. Please use /v1/responses instead.`,
      },
    'output limit': ({ body, model }) =>
      'max_tokens' in body &&
      reasons(model) &&
      unsupported('max_tokens', " Use 'max_completion_tokens' instead."),
    'empty message': ({ body }) =>
      body.messages.some(({ content, tool_calls }) => content == null && !tool_calls?.length) &&
      "Invalid value for 'content': expected a string, got null.",
    'call ids': ({ turns }) =>
      turns.some(({ calls }) => calls.some(({ id }) => id.length > 40)) &&
      "Invalid 'tool_calls[0].id': string too long. Expected a string with maximum length 40.",
    'unanswered call': ({ turns }) =>
      unansweredCall(turns) &&
      "An assistant message with 'tool_calls' must be followed by tool messages responding to each 'tool_call_id'.",
    'stray result': ({ turns }) =>
      strayResult(turns) &&
      "Invalid parameter: messages with role 'tool' must be a response to a preceding message with 'tool_calls'.",
    'image role': ({ turns }) =>
      turns.some(({ role, images }) => role !== 'user' && images.length > 0) &&
      "Image URLs are only allowed for messages with role 'user'.",
    window: ({ tokens, window }) =>
      tokens > window && {
        code: 'context_length_exceeded',
        param: 'messages',
        message: `This model's maximum context length is ${window} tokens. However, your messages resulted in ${tokens} tokens.`,
      },
  },
  write: writeChat,
};

const itemsOf = ({ input }) => (typeof input === 'string' ? [{ role: 'user', content: input }] : input);
const seal = (id: string, { options }: Asked) => `sealed-${digest(id, options.account)}`;

const eachReasoning =
  (check): Rule =>
  (asked) =>
    firstOf(itemsOf(asked.body), (item, index) => item.type === 'reasoning' && check(item, asked, index));

/** A reply's text and each of its calls are items of their own, and make one turn. */
function turnsOfItems(items): Turn[] {
  const turns: Turn[] = [];
  for (const item of items) {
    if (item.type === 'function_call_output')
      turns.push(turn('tool', { callId: item.call_id, ...contentOf(item.output) }));
    else if (item.type === 'function_call') {
      if (turns.at(-1)?.role !== 'assistant') turns.push(turn('assistant', {}));
      turns.at(-1).calls.push(callOf(item.call_id, item));
    } else if (item.role && !isSystem(item)) turns.push(turn(item.role, contentOf(item.content)));
  }
  return turns;
}

function writeResponse({ text, calls, cut, serial, outputTokens }: Said, asked: Asked) {
  const { body, model, tokens } = asked;
  const id = `rs_${serial}`;
  const sealed = body.include?.includes('reasoning.encrypted_content') && {
    encrypted_content: seal(id, asked),
  };
  const output = [
    reasons(model) && effortOf(asked) !== 'none' && { type: 'reasoning', id, summary: [], ...sealed },
    text && {
      type: 'message',
      id: `msg_${serial}`,
      role: 'assistant',
      status: 'completed',
      content: [{ type: 'output_text', text, annotations: [] }],
    },
    ...calls.map(({ id, name, input }) => ({
      type: 'function_call',
      id: `fc_${id}`,
      call_id: id,
      name,
      arguments: JSON.stringify(input),
      status: 'completed',
    })),
  ].filter(Boolean);
  const reason = { length: 'max_output_tokens', filter: 'content_filter' }[cut];
  const response = {
    id: `resp_${serial}`,
    object: 'response',
    model,
    status: reason ? 'incomplete' : 'completed',
    incomplete_details: reason ? { reason } : null,
    output,
    usage: { input_tokens: tokens, output_tokens: outputTokens, total_tokens: tokens + outputTokens },
  };
  if (!body.stream) return response;
  return [
    { type: 'response.created', response: { ...response, status: 'in_progress', output: [], usage: null } },
    ...output.flatMap((item, output_index) => [
      {
        type: 'response.output_item.added',
        output_index,
        item: { ...item, ...(item.content && { content: [] }) },
      },
      ...halves(item.content ? text : '').map((delta) => ({
        type: 'response.output_text.delta',
        output_index,
        delta,
      })),
      { type: 'response.output_item.done', output_index, item },
    ]),
    { type: `response.${response.status}`, response },
  ];
}

/** OpenAI's Responses, for a caller that stores nothing. */
export const responses: Api = {
  ...shared,
  path: /\/responses$/,
  read: (body) => ({
    model: body.model,
    system: body.instructions ?? '',
    turns: turnsOfItems(itemsOf(body)),
    tools: (body.tools ?? []).filter(({ type }) => type === 'function').map(toolOf),
    mayCall: body.tool_choice !== 'none',
    maxOutput: body.max_output_tokens,
  }),
  rules: {
    ...sharedRules(RESPONSES_FIELDS),
    'sealing needs reasoning': ({ body, model }) =>
      body.include?.includes('reasoning.encrypted_content') &&
      !reasons(model) && { param: 'include', message: 'Encrypted content is not supported with this model.' },
    'stored item': eachReasoning(
      ({ id, encrypted_content }) =>
        !encrypted_content && {
          status: 404,
          message: `Item with id '${id}' not found. Items are not persisted when \`store\` is set to false.`,
        },
    ),
    'sealed reasoning': eachReasoning(
      ({ id, encrypted_content }, asked) =>
        encrypted_content !== seal(id, asked) && {
          code: 'invalid_encrypted_content',
          message: `The encrypted content for item ${id} could not be verified.`,
        },
    ),
    'lone reasoning': eachReasoning(({ id }, { body }, index) => {
      const next = body.input[index + 1];
      const leadsOn = next?.role === 'assistant' || ['function_call', 'reasoning'].includes(next?.type);
      return !leadsOn && `Item '${id}' of type 'reasoning' was provided without its required following item.`;
    }),
    'unanswered call': ({ turns }) => {
      const call = unansweredCall(turns);
      return call && `No tool output found for function call ${call.id}.`;
    },
    'stray result': ({ turns }) => {
      const result = strayResult(turns);
      return result && `No tool call found for function call output with call_id ${result.callId}.`;
    },
    window: ({ tokens, window }) =>
      tokens > window && {
        code: 'context_length_exceeded',
        param: 'input',
        message:
          'Your input exceeds the context window of this model. Please adjust your input and try again.',
      },
  },
  write: writeResponse,
};
