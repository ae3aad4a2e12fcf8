import type { ProviderPlugin } from '../config/plugin.js';
import { GanglionError } from '../protocol/errors.js';
import { isRecord } from '../protocol/validation.js';
import { anthropicPlugin, geminiPlugin, ollamaPlugin, openAIPlugin } from '../providers/plugins.js';
import type { FixtureScenario, SdkAdapter } from './fixture.js';

const apiKey = 'test-key';

type Call<Client> = (
  client: Client,
  request: FixtureScenario['sdkRequest'],
  stream: boolean,
) => Promise<unknown>;

/** An adapter from one SDK call for each protocol. `connect` loads the SDK, so none loads before its first use. */
function sdkAdapter<Client>(
  { family, protocols }: ProviderPlugin,
  connect: (origin: string) => Promise<Client>,
  calls: Record<string, Call<Client>>,
): SdkAdapter {
  return {
    family,
    routes({ protocol }) {
      const found = protocols.find(({ name }) => name === protocol && name in calls);
      const path = found?.paths[0];
      return found && path ? { method: found.method, path } : undefined;
    },
    async call({ protocol, sdkRequest, streaming }, port) {
      const call = calls[protocol];
      if (!call) throw new GanglionError('INVALID_INPUT', `The ${family} SDK has no call for ${protocol}.`);
      const result = await call(await connect(`http://127.0.0.1:${port}`), sdkRequest, streaming);
      if (!isAsyncIterable(result)) return result;
      const items: unknown[] = [];
      for await (const item of result) items.push(item);
      return items;
    },
  };
}

function isAsyncIterable(value: unknown): value is AsyncIterable<unknown> {
  return isRecord(value) && Symbol.asyncIterator in value;
}

/** Reads with `openai`. */
export const openAISdkAdapter = sdkAdapter(
  openAIPlugin,
  async (origin) => {
    const { OpenAI } = await import('openai');
    return new OpenAI({ apiKey, baseURL: `${origin}/v1`, maxRetries: 0, logLevel: 'off' });
  },
  {
    'openai.chatCompletions': (sdk, request, stream) => sdk.chat.completions.create({ ...request, stream }),
    'openai.responses': (sdk, request, stream) => sdk.responses.create({ ...request, stream }),
    // Unless it is given a format, the SDK takes the vectors for base64.
    'openai.embeddings': (sdk, request) => sdk.embeddings.create({ encoding_format: 'float', ...request }),
    'openai.models': async (sdk) => (await sdk.models.list()).data,
  },
);

/** Reads with `@anthropic-ai/sdk`. */
export const anthropicSdkAdapter = sdkAdapter(
  anthropicPlugin,
  async (baseURL) => {
    const { Anthropic } = await import('@anthropic-ai/sdk');
    // Without a timeout of its own, the SDK refuses a large max_tokens unless it streams.
    const timeout = 600_000;
    return new Anthropic({ apiKey, authToken: null, baseURL, maxRetries: 0, timeout, logLevel: 'off' });
  },
  {
    'claude.messages': (sdk, request, stream) => sdk.messages.create({ ...request, stream }),
    'claude.count_tokens': (sdk, request) => sdk.messages.countTokens(request),
    'claude.models': async (sdk, request) => (await sdk.models.list(request)).data,
  },
);

/** Reads with `@google/genai`, which embeds only in batches. */
export const geminiSdkAdapter = sdkAdapter(
  geminiPlugin,
  async (baseUrl) => {
    const { GoogleGenAI } = await import('@google/genai');
    return new GoogleGenAI({ apiKey, vertexai: false, httpOptions: { baseUrl } });
  },
  {
    'gemini.generateContent': (sdk, request) => sdk.models.generateContent(request),
    'gemini.streamGenerateContent': (sdk, request) => sdk.models.generateContentStream(request),
    'gemini.batchEmbedContents': (sdk, request) => sdk.models.embedContent(request),
    'gemini.models': async (sdk, request) => (await sdk.models.list(request)).page,
  },
);

/** Reads with `ollama`. */
export const ollamaSdkAdapter = sdkAdapter(
  ollamaPlugin,
  async (host) => {
    const { Ollama } = await import('ollama');
    return new Ollama({ host });
  },
  {
    'ollama.chat': (sdk, request, stream) => sdk.chat({ ...request, stream }),
    'ollama.generate': (sdk, request, stream) => sdk.generate({ ...request, stream }),
    'ollama.embed': (sdk, request) => sdk.embed(request),
    'ollama.models': async (sdk) => (await sdk.list()).models,
  },
);

export const SDK_ADAPTERS = [openAISdkAdapter, anthropicSdkAdapter, geminiSdkAdapter, ollamaSdkAdapter];
