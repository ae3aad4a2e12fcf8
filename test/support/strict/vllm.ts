import type { Api } from './api.js';
import { hasHalfCharacter, imagesIn, strayResult, unansweredCall } from './checks.js';
import { chat } from './openai.js';

/** vLLM with a text-only model that thinks aloud, under a chat template like Mistral's or Gemma's. */
export const vllm: Api = {
  ...chat,
  window: 32_768,
  // A response format constrains every token, which leaves no way to call a tool.
  read: (body, path) => ({ ...chat.read(body, path), ...(body.response_format && { mayCall: false }) }),
  rules: {
    unicode: (asked) =>
      hasHalfCharacter(asked) && "'utf-8' codec can't encode character: surrogates not allowed",
    'text only': (asked) => imagesIn(asked).length > 0 && `${asked.model} is not a multimodal model`,
    'unanswered call': ({ turns }) =>
      unansweredCall(turns) && 'Not the same number of function calls and responses',
    'stray result': ({ turns }) => strayResult(turns) && 'Unexpected tool call id in tool results',
    'user after tool': ({ turns }) =>
      turns.some(({ role }, index) => role === 'user' && turns[index - 1]?.role === 'tool') &&
      "Unexpected role 'user' after role 'tool'",
    'role order': ({ turns }) =>
      turns
        .filter(({ role, calls }) => role !== 'tool' && calls.length === 0)
        .some(({ role }, index) => (role === 'user') !== (index % 2 === 0)) &&
      'After the optional system message, conversation roles must alternate user/assistant/user/assistant/...',
    window: ({ tokens, window, maxOutput = 0 }) =>
      tokens + maxOutput > window &&
      `This model's maximum context length is ${window} tokens. However, you requested ${tokens + maxOutput} tokens (${tokens} in the messages, ${maxOutput} in the completion).`,
  },
  errorBody: ({ status = 400, message }) => ({
    error: { message, type: 'BadRequestError', param: null, code: status },
  }),
  write(said, asked) {
    const thinksAloud = said.text && !asked.body.response_format;
    const text = thinksAloud ? `<think>A draft: {"draft":true}</think>\n${said.text}` : said.text;
    return chat.write({ ...said, text }, asked);
  },
};
