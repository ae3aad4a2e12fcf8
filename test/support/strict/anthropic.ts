import { Ajv2020 } from 'ajv/dist/2020.js';
import { type Api, type Asked, halves, type Rule, type Said, type Turn, turn } from './api.js';
import {
  danglingReference,
  digest,
  firstOf,
  hasHalfCharacter,
  hasPlainRoot,
  imageOf,
  repeated,
  strayResult,
  unansweredCall,
  unknownKey,
  valuesIn,
} from './checks.js';

const FIELDS = `model messages max_tokens system tools tool_choice stream thinking output_config metadata stop_sequences
  temperature top_p top_k service_tier cache_control container context_management inference_geo mcp_servers speed`;
const BINDING_BETA = 'thinking-binding-controls-2026-08-01';
const ERROR_TYPES = {
  401: 'authentication_error',
  404: 'not_found_error',
  413: 'request_too_large',
  429: 'rate_limit_error',
  500: 'api_error',
  529: 'overloaded_error',
};
const STOP_REASONS = { length: 'max_tokens', filter: 'refusal', pause: 'pause_turn' };

const ajv = new Ajv2020({ strict: false });

/** 4.6 for `claude-sonnet-4-6`. */
function versionOf(model: string): number {
  const [, major = 0, minor = 0] = /-(\d)(?:-(\d))?(?:-|$)/.exec(model) ?? [];
  return Number(`${major}.${minor}`);
}

const bindsThinking = (model: string) => versionOf(model) >= (model.includes('fable') ? 5.1 : 5.5);
const blocksOf = (content) =>
  typeof content === 'string' ? [{ type: 'text', text: content }] : (content ?? []);
const isThinking = ({ type }) => type === 'thinking' || type === 'redacted_thinking';

/** Every block of the messages, also those inside results, with the path that an error gives for it. */
function placedBlocks({ body }: Asked) {
  const within = (content, base: string, message: number) =>
    blocksOf(content).flatMap((block, index) => [
      { block, message, path: `${base}.content.${index}` },
      ...(block.type === 'tool_result'
        ? within(block.content, `${base}.content.${index}.tool_result`, message)
        : []),
    ]);
  return body.messages.flatMap(({ content }, index) => within(content, `messages.${index}`, index));
}

/** A rule on each block of one type. The complaint follows the block's path. */
const eachBlock =
  (type: string, check): Rule =>
  (asked) => {
    const placed = placedBlocks(asked).filter(({ block }) => block.type === type);
    return firstOf(placed, ({ block, path }) => {
      const complaint = check(block, placed.length, asked);
      return complaint && `${path}${complaint}`;
    });
  };

const eachImage = (check) =>
  eachBlock('image', ({ source }, count) => {
    const complaint = source.type === 'base64' && check(source, count);
    return complaint && `.image.source.base64${complaint}`;
  });

const eachTool =
  (check): Rule =>
  ({ body }) =>
    firstOf(body.tools, (tool, index) => {
      const complaint = tool.input_schema && check(tool);
      return complaint && `tools.${index}.custom.${complaint}`;
    });

/** What a thinking block is bound to, if it stands in message number `end`. Cache marks and thinking do not count. */
function prefixOf({ system, tools = [], messages }, end: number): string {
  const said = messages
    .slice(0, end)
    .map(({ role, content }) => [role, blocksOf(content).filter((block) => !isThinking(block))]);
  const text = JSON.stringify([blocksOf(system), tools, said], (key, value) =>
    key === 'cache_control' ? undefined : value,
  );
  return digest(text);
}

const thoughtsIn = (asked: Asked) => placedBlocks(asked).filter(({ block }) => block.type === 'thinking');

/** A signature holds the seal of its text, its prefix, and the seal of the thinking before it. */
function sign(thinking: string, asked: Asked): string {
  const before = thoughtsIn(asked).at(-1)?.block.signature.split('.')[0];
  return [digest(thinking), prefixOf(asked.body, asked.body.messages.length), before ?? 'first'].join('.');
}

function boundThinking(asked: Asked) {
  const { body, model } = asked;
  if (!bindsThinking(model) || body.thinking?.block_binding?.prefix_mismatch_behavior === 'drop_block')
    return;
  const thoughts = thoughtsIn(asked);
  return firstOf(thoughts, ({ block, message, path }, index) => {
    const [, prefix, before] = block.signature.split('.');
    // The earliest thinking may be left out, but none from between two blocks.
    const follows = index === 0 || before === digest(thoughts[index - 1].block.thinking);
    return (
      (prefix !== prefixOf(body, message) || !follows) &&
      `${path}: Invalid \`signature\` in \`thinking\` block. The block is bound to a different conversation. Remove the block, or set \`thinking.block_binding.prefix_mismatch_behavior\` to "drop_block".`
    );
  });
}

function isTooComplex(schema: object): boolean {
  const nodes = valuesIn(schema).filter((node) => node && typeof node === 'object');
  const unions = nodes.filter(({ anyOf, type }) => Array.isArray(anyOf) || Array.isArray(type));
  const optional = nodes.flatMap(({ properties = {}, required = [] }) =>
    Object.keys(properties).filter((name) => !required.includes?.(name)),
  );
  return unions.length >= 16 || optional.length >= 24;
}

const rules: Record<string, Rule> = {
  'request size': ({ bytes }) =>
    bytes > 32_000_000 && { status: 413, message: 'Request exceeds the maximum allowed number of bytes.' },
  unicode: (asked) =>
    hasHalfCharacter(asked) && 'The request body is not valid JSON: no low surrogate in string',
  'known fields': ({ body }) => {
    const key = unknownKey(body, FIELDS);
    return key && `${key}: Extra inputs are not permitted`;
  },
  sampling: ({ body, headers }) => {
    const key = ['temperature', 'top_p', 'top_k'].find((name) => name in body);
    return (
      key && String(headers['anthropic-version']) >= '2026-10-21' && `${key}: Extra inputs are not permitted`
    );
  },
  'output limit': ({ maxOutput, model }) => {
    const limit = versionOf(model) >= 4.6 ? 128_000 : 64_000;
    if (!maxOutput) return 'max_tokens: Field required';
    return (
      maxOutput > limit &&
      `max_tokens: ${maxOutput} > ${limit}, which is the maximum allowed number of output tokens for ${model}`
    );
  },
  'thinking mode': ({ body: { thinking }, model }) => {
    const refused = versionOf(model) >= 4.7 ? 'enabled' : versionOf(model) < 4.6 && 'adaptive';
    return thinking?.type === refused && `"thinking.type.${refused}" is not supported for this model.`;
  },
  'binding beta': ({ body, headers }) =>
    body.thinking?.block_binding &&
    !headers['anthropic-beta']?.includes(BINDING_BETA) &&
    'thinking.block_binding: Extra inputs are not permitted',
  'cache marks': ({ body }) => {
    const marks = valuesIn(body).filter((node) => node?.cache_control).length;
    return marks > 4 && `A maximum of 4 blocks with cache_control may be provided. Found ${marks}.`;
  },
  'tool names': (asked) =>
    repeated(asked.tools.map(({ name }) => name))
      ? 'tools: Tool names must be unique.'
      : eachTool(
          ({ name }) =>
            !/^[\w-]{1,128}$/.test(name) && "name: String should match pattern '^[a-zA-Z0-9_-]{1,128}$'",
        )(asked),
  'schema root': eachTool(
    ({ input_schema }) =>
      !hasPlainRoot(input_schema) &&
      'input_schema: input_schema does not support oneOf, allOf, or anyOf at the top level',
  ),
  'schema draft': eachTool(
    ({ input_schema: { $schema, ...schema } }) =>
      (!ajv.validateSchema(schema) || danglingReference(schema)) &&
      'input_schema: JSON schema is invalid. It must match JSON Schema draft 2020-12',
  ),
  'schema keys': eachTool(
    ({ input_schema }) =>
      Object.keys(input_schema.properties ?? {}).some((key) => !/^[\w.-]{1,64}$/.test(key)) &&
      "input_schema.properties: Property keys should match pattern '^[a-zA-Z0-9_.-]{1,64}$'",
  ),
  'output schema': ({ body }) =>
    isTooComplex(body.output_config?.format?.schema) && 'Schema is too complex for compilation.',
  'empty message': ({ body }) =>
    firstOf(
      body.messages,
      ({ content }, index) =>
        content.length === 0 && `messages.${index}: all messages must have non-empty content`,
    ),
  'text blocks': eachBlock('text', (block) => {
    const key = unknownKey(block, 'type text cache_control citations');
    if (key) return `.text.${key}: Extra inputs are not permitted`;
    return !block.text.trim() && ': text content blocks must contain non-whitespace text';
  }),
  'role order': ({ body }) => {
    const last = body.messages.at(-1);
    const isPaused = blocksOf(last?.content).some(({ type }) => type === 'server_tool_use');
    return (
      last?.role !== 'user' &&
      !isPaused &&
      'This model does not support assistant message prefill. The conversation must end with a user message.'
    );
  },
  'call ids': ({ turns }) => {
    const ids = turns.flatMap(({ calls }) => calls.map(({ id }) => id));
    if (repeated(ids)) return 'messages: `tool_use` ids must be unique';
    return (
      ids.some((id) => !/^[\w-]+$/.test(id)) && "tool_use.id: String should match pattern '^[a-zA-Z0-9_-]+$'"
    );
  },
  'unanswered call': ({ turns }) => {
    const call = unansweredCall(turns);
    return (
      call &&
      `messages: \`tool_use\` ids were found without \`tool_result\` blocks immediately after: ${call.id}.`
    );
  },
  'stray result': ({ turns }) => {
    const result = strayResult(turns);
    return (
      result && `messages: unexpected \`tool_use_id\` found in \`tool_result\` blocks: ${result.callId}.`
    );
  },
  'error result': eachBlock('tool_result', ({ is_error, content }) => {
    const types = blocksOf(content).map(({ type }) => type);
    const isText = types.length > 0 && types.every((type) => type === 'text');
    return is_error && !isText && '.tool_result: all content must be type `text` if `is_error` is true';
  }),
  'image type': eachImage(({ data, media_type }) => {
    const { type } = imageOf(data);
    if (!type) return '.data: Could not process image';
    return type !== media_type && `.data: Image does not match the provided media type ${media_type}`;
  }),
  'image bytes': eachImage(
    ({ data }) =>
      data.length > 5_242_880 && `: image exceeds 5 MB maximum: ${data.length} bytes > 5242880 bytes`,
  ),
  'image side': eachImage(
    ({ data }) =>
      imageOf(data).side > 8_000 &&
      '.data: At least one of the image dimensions exceed max allowed size: 8000 pixels',
  ),
  'many images': eachImage(
    ({ data }, count) =>
      count > 20 &&
      imageOf(data).side > 2_000 &&
      '.data: At least one of the image dimensions exceed max allowed size for many-image requests: 2000 pixels',
  ),
  signature: eachBlock(
    'thinking',
    ({ thinking, signature }) =>
      !signature?.startsWith(digest(thinking)) && ': Invalid `signature` in `thinking` block',
  ),
  'bound thinking': boundThinking,
  window: ({ tokens, window }) =>
    tokens > window && `prompt is too long: ${tokens} tokens > ${window} maximum`,
};

function contentOf(blocks): Pick<Turn, 'text' | 'images'> {
  return {
    text: blocks.flatMap(({ text, source }) => text ?? (source?.type === 'text' ? source.data : [])).join(''),
    images: blocks.flatMap(({ type, source }) => (type === 'image' && source.data) || []),
  };
}

/** Only the results at the start of a message count as such, as the API wants them before anything else. */
function turnsOf({ role, content }): Turn[] {
  const blocks = blocksOf(content);
  const end = blocks.findIndex(({ type }) => type !== 'tool_result');
  const results = blocks
    .slice(0, end < 0 ? undefined : end)
    .map((block) => turn('tool', { callId: block.tool_use_id, ...contentOf(blocksOf(block.content)) }));
  const calls = blocks.filter(({ type }) => type === 'tool_use');
  return end < 0 ? results : [...results, turn(role, { ...contentOf(blocks), calls })];
}

function contentFor({ text, calls, cut, serial }: Said, asked: Asked) {
  const mode = asked.body.thinking?.type ?? (versionOf(asked.model) >= 5 ? 'adaptive' : 'disabled');
  const thinking = `Thought ${serial}.`;
  const search = { type: 'server_tool_use', id: `srvtoolu_${serial}`, name: 'web_search', input: {} };
  return [
    mode !== 'disabled' && { type: 'thinking', thinking, signature: sign(thinking, asked) },
    text && { type: 'text', text },
    ...calls.map((call) => ({ type: 'tool_use', ...call })),
    cut === 'pause' && search,
  ].filter(Boolean);
}

function eventsOf(block, index: number) {
  const { type, text, thinking, signature, input } = block;
  const [empty, deltas] = input
    ? [
        { input: {} },
        halves(JSON.stringify(input)).map((json) => ({ type: 'input_json_delta', partial_json: json })),
      ]
    : type === 'text'
      ? [{ text: '' }, halves(text).map((half) => ({ type: 'text_delta', text: half }))]
      : [
          { thinking: '', signature: '' },
          [
            { type: 'thinking_delta', thinking },
            { type: 'signature_delta', signature },
          ],
        ];
  return [
    { type: 'content_block_start', index, content_block: { ...block, ...empty } },
    ...deltas.map((delta) => ({ type: 'content_block_delta', index, delta })),
    { type: 'content_block_stop', index },
  ];
}

/** Anthropic's Messages API. */
export const messages: Api = {
  path: /\/v1\/messages$/,
  window: 1_000_000,
  rules,
  noCredit: { message: 'Your credit balance is too low to access the Anthropic API.' },
  read: (body) => ({
    model: body.model,
    system: contentOf(blocksOf(body.system)).text,
    turns: body.messages.flatMap(turnsOf),
    tools: (body.tools ?? []).map(({ name, description, input_schema }) => ({
      name,
      description,
      schema: input_schema,
    })),
    mayCall: body.tool_choice?.type !== 'none',
    maxOutput: body.max_tokens,
  }),
  errorBody: ({ status, message }) => ({
    type: 'error',
    error: { type: ERROR_TYPES[status] ?? 'invalid_request_error', message },
  }),
  write(said, asked) {
    const content = contentFor(said, asked);
    const stop_reason = STOP_REASONS[said.cut] ?? (said.calls.length > 0 ? 'tool_use' : 'end_turn');
    const usage = { input_tokens: asked.tokens, output_tokens: said.outputTokens };
    const message = {
      id: `msg_${said.serial}`,
      type: 'message',
      role: 'assistant',
      model: asked.model,
      usage,
    };
    if (!asked.body.stream) return { ...message, content, stop_reason };
    return [
      { type: 'message_start', message: { ...message, content: [] } },
      ...content.flatMap(eventsOf),
      { type: 'message_delta', delta: { stop_reason }, usage },
      { type: 'message_stop' },
    ];
  },
};
