import { type Api, type Asked, halves, turn } from './api.js';
import { hasHalfCharacter, hasUnreadableImage, imagesIn, strayResult, unansweredCall } from './checks.js';

/** What a 16 GB laptop has to spare, and what a small model takes for its weights and for each token of its window. */
const FREE_GIB = 11;
const WEIGHTS_GIB = 2;
const TOKEN_GIB = 14 / 128_000;

const sees = (model: string) => /vision|llava|gemma|-?vl\b/.test(model);
const thinks = (model: string) => /qwen3|deepseek-r1|gpt-oss/.test(model);
const loadedWindow = ({ body, window }: Asked) => Math.min(body.options?.num_ctx ?? 4_096, window);

/** Ollama's own chat API. Where Ollama would say nothing and give the model a damaged prompt, this refuses. */
export const ollamaChat: Api = {
  path: /\/api\/chat$/,
  window: 131_072,
  streamsLines: true,
  noCredit: { status: 402, message: 'you have reached your usage limit' },
  read: (body) => ({
    model: body.model,
    system: body.messages.find(({ role }) => role === 'system')?.content ?? '',
    turns: body.messages
      .filter(({ role }) => role !== 'system')
      .map(({ role, content, images = [], tool_calls = [], tool_call_id }) =>
        turn(role, {
          text: content,
          images,
          calls: tool_calls.map(({ id, function: call }) => ({ id, name: call.name, input: call.arguments })),
          callId: tool_call_id,
        }),
      ),
    tools: (body.tools ?? []).map(({ function: { parameters, ...tool } }) => ({
      ...tool,
      schema: parameters,
    })),
    // A format constrains every token, which leaves no way to call a tool.
    mayCall: !body.format,
    maxOutput: body.options?.num_predict,
  }),
  rules: {
    unicode: (asked) => hasHalfCharacter(asked) && 'invalid UTF-8 in the prompt',
    memory: (asked) => {
      const needed = WEIGHTS_GIB + loadedWindow(asked) * TOKEN_GIB;
      const message = `model requires more system memory (${needed.toFixed(1)} GiB) than is available (${FREE_GIB} GiB)`;
      return needed > FREE_GIB && { status: 500, message };
    },
    thinking: ({ body, model }) => body.think && !thinks(model) && `"${model}" does not support thinking`,
    'text only': (asked) =>
      imagesIn(asked).length > 0 && !sees(asked.model) && 'this model does not support image input',
    'image type': (asked) => hasUnreadableImage(asked) && 'failed to process inputs: image: unknown format',
    'call arguments': ({ turns }) =>
      turns.some(({ calls }) => calls.some(({ input }) => typeof input !== 'object')) &&
      'json: cannot unmarshal string into Go struct field ToolCallFunction.messages.tool_calls.function.arguments',
    pairing: ({ turns }) =>
      (unansweredCall(turns) ?? strayResult(turns)) && 'tool calls and results do not pair',
    window: (asked) => asked.tokens > loadedWindow(asked) && 'the input length exceeds the context length',
  },
  errorBody: ({ message }) => ({ error: message }),
  write({ text, calls, cut, serial, outputTokens }, { body, model, tokens }) {
    const line = (message: object, rest: object = { done: false }) => ({
      model,
      message: { role: 'assistant', content: '', ...message },
      ...rest,
    });
    const toolCalls = calls.map(({ id, name, input }, index) => ({
      id,
      function: { index, name, arguments: input },
    }));
    const thought = thinks(model) && body.think !== false ? { thinking: `Thought ${serial}.` } : {};
    const asks = calls.length > 0 ? { tool_calls: toolCalls } : {};
    const end = {
      done: true,
      done_reason: cut ? 'length' : 'stop',
      prompt_eval_count: tokens,
      eval_count: outputTokens,
    };
    if (body.stream === false) return line({ ...thought, content: text, ...asks }, end);
    return [line(thought), ...halves(text).map((content) => line({ content })), line(asks), line({}, end)];
  },
};
