import { type Api, type Asked, halves, type Turn, turn } from './api.js';
import {
  danglingReference,
  digest,
  firstOf,
  hasHalfCharacter,
  hasUnreadableImage,
  repeated,
  unknownKey,
} from './checks.js';

const FIELDS =
  'contents systemInstruction tools toolConfig generationConfig safetySettings cachedContent serviceTier store';
const PART_FIELDS = 'text thought thoughtSignature inlineData fileData functionCall functionResponse';
/** What the API takes in place of a signature, for calls that it did not make. */
const UNSIGNED = 'skip_thought_signature_validator';
const STATUSES = { 404: 'NOT_FOUND', 429: 'RESOURCE_EXHAUSTED', 500: 'INTERNAL', 503: 'UNAVAILABLE' };

const isOld = (model: string) => /^gemini-[12]/.test(model);
const signatureFor = ({ options }: Asked) =>
  Buffer.from(digest('gemini', options.account)).toString('base64');
const partsIn = ({ body }: Asked) => body.contents.flatMap(({ parts }) => parts);
const countOf = (content, key: string) => content?.parts.filter((part) => part[key]).length ?? 0;

function turnsOf({ role, parts }): Turn[] {
  const results = parts.flatMap(({ functionResponse: result }) =>
    result ? turn('tool', { callId: result.id, text: Object.values(result.response).join('') }) : [],
  );
  if (results.length === parts.length) return results;
  const said = turn(role === 'model' ? 'assistant' : 'user', {
    text: parts.map(({ text = '', thought }) => (thought ? '' : text)).join(''),
    images: parts.flatMap(({ inlineData }) =>
      inlineData?.mimeType.startsWith('image/') ? inlineData.data : [],
    ),
    calls: parts.flatMap(({ functionCall: call }) =>
      call ? { id: call.id, name: call.name, input: call.args } : [],
    ),
  });
  return [...results, said];
}

/** Only the current turn is checked, which begins at the last message of the user's that is not a result. */
function missingSignature({ body: { contents }, model }: Asked) {
  const start = contents.findLastIndex(
    (content) => content.role === 'user' && !countOf(content, 'functionResponse'),
  );
  return firstOf(isOld(model) ? [] : contents.slice(start + 1), ({ parts }) => {
    const first = parts.find(({ functionCall }) => functionCall);
    return (
      first &&
      !first.thoughtSignature &&
      `Function call is missing a thought_signature in functionCall parts. Additional data, function call \`default_api:${first.functionCall.name}\`.`
    );
  });
}

/** Gemini's `generateContent`, whole and streamed. */
export const generateContent: Api = {
  path: /:(streamG|g)enerateContent$/,
  window: 1_048_576,
  noCredit: { status: 429, message: 'Your prepayment credits are depleted.' },
  read: (body, path) => ({
    model: /models\/(.+):/.exec(path)[1],
    system: body.systemInstruction?.parts.map(({ text }) => text).join('') ?? '',
    turns: body.contents.flatMap(turnsOf),
    tools: (body.tools ?? [])
      .flatMap(({ functionDeclarations = [] }) => functionDeclarations)
      .map(({ name, description, parametersJsonSchema }) => ({
        name,
        description,
        schema: parametersJsonSchema,
      })),
    mayCall: body.toolConfig?.functionCallingConfig?.mode !== 'NONE',
    maxOutput: body.generationConfig?.maxOutputTokens,
  }),
  rules: {
    unicode: (asked) => hasHalfCharacter(asked) && 'Invalid JSON payload received. Invalid low surrogate.',
    'known fields': (asked) => {
      const key =
        unknownKey(asked.body, FIELDS) ?? firstOf(partsIn(asked), (part) => unknownKey(part, PART_FIELDS));
      return key && `Invalid JSON payload received. Unknown name "${key}": Cannot find field.`;
    },
    'empty message': ({ body }) =>
      firstOf(
        body.contents,
        ({ parts }, index) =>
          parts.length === 0 &&
          `* GenerateContentRequest.contents[${index}].parts: contents.parts must not be empty.`,
      ),
    'tool names': ({ tools }) => {
      const twice = repeated(tools.map(({ name }) => name));
      if (twice) return `Duplicate function declaration found: ${twice}`;
      return firstOf(
        tools,
        ({ name }, index) =>
          !/^[a-z_][\w.:-]{0,63}$/i.test(name) &&
          `* GenerateContentRequest.tools[0].function_declarations[${index}].name: Invalid function name.`,
      );
    },
    'tool schema': ({ tools }) =>
      firstOf(
        tools,
        ({ schema }, index) =>
          danglingReference(schema) &&
          `* GenerateContentRequest.tools[0].function_declarations[${index}].parameters_json_schema: reference to undefined schema`,
      ),
    'JSON with tools': ({ body, model, tools }) =>
      isOld(model) &&
      tools.length > 0 &&
      body.generationConfig?.responseMimeType === 'application/json' &&
      "Function calling with a response mime type: 'application/json' is unsupported",
    'role order': ({ body: { contents } }) => {
      if (contents.at(-1)?.role !== 'user')
        return 'Please ensure that single turn requests end with a user role.';
      return (
        contents.some(
          (content, index) => countOf(content, 'functionCall') && contents[index - 1]?.role !== 'user',
        ) &&
        'Please ensure that function call turn comes immediately after a user turn or after a function response turn.'
      );
    },
    pairing: ({ body: { contents } }) =>
      contents.some(
        (content, index) =>
          countOf(content, 'functionResponse') !== countOf(contents[index - 1], 'functionCall'),
      ) &&
      'Please ensure that the number of function response parts is equal to the number of function call parts of the function call turn.',
    'missing signature': missingSignature,
    signature: (asked) =>
      partsIn(asked).some(
        ({ thoughtSignature = UNSIGNED }) => ![UNSIGNED, signatureFor(asked)].includes(thoughtSignature),
      ) && 'Corrupted thought signature.',
    'image type': (asked) => hasUnreadableImage(asked) && 'Unable to process input image.',
    window: ({ tokens, window }) =>
      tokens > window &&
      `The input token count (${tokens}) exceeds the maximum number of tokens allowed (${window}).`,
  },
  errorBody: ({ status = 400, message }) => ({
    error: { code: status, message, status: STATUSES[status] ?? 'INVALID_ARGUMENT' },
  }),
  write({ text, calls, cut, outputTokens }, asked) {
    const texts = halves(text).map((half) => ({ text: half }));
    const asks = calls.map(({ name, input }) => ({ functionCall: { name, args: input } }));
    const signed = asks[0] ?? texts.at(-1);
    if (signed && !isOld(asked.model)) Object.assign(signed, { thoughtSignature: signatureFor(asked) });
    const chunk = (parts: object[], finishReason?: string) => ({
      candidates: [{ index: 0, content: { role: 'model', parts }, finishReason }],
      usageMetadata: { promptTokenCount: asked.tokens, candidatesTokenCount: outputTokens },
      modelVersion: asked.model,
    });
    const reason = { length: 'MAX_TOKENS', filter: 'RECITATION' }[cut] ?? 'STOP';
    if (!asked.path.includes(':stream')) return chunk([...texts, ...asks], reason);
    return [...texts.map((part) => chunk([part])), chunk(asks, reason)];
  },
};
