import { GanglionError } from '../../protocol/errors.js';
import type { NativeRequest, PlainCall } from '../../protocol/model.js';
import type { ProviderConfig } from '../../protocol/settings/providers.js';
import { fromStreamError } from '../errors.js';
import { listAt, stringAt, valueAt } from '../plugin/fields.js';
import {
  bounded,
  jsonOrText,
  linesOf,
  parseObject,
  type Reader,
  rawResponse,
  refusedWith,
  wholeText,
} from '../sdk-response.js';
import type { RestClient } from './sdk.js';

const ACTION = /^gemini\.(generateContent|streamGenerateContent|embedContent|batchEmbedContents|predict)$/;
const MODEL_NAME = /^(?:(models|tunedModels)\/)?(\w[\w.@-]*)$/;
const OTHER_SSE_LINE = /^(:|event:|id:|retry:)/;

/** A model as the API's paths name it. */
export function resourceOf(model = ''): string {
  const [, collection = 'models', name] = MODEL_NAME.exec(model) ?? [];
  if (name) return `${collection}/${name}`;
  const message = `"${model}" is not the name of a Gemini model. Use one such as gemini-2.5-pro.`;
  throw new GanglionError('PROVIDER_REJECTED', message, { details: { status: 400 } });
}

/** Sends requests in Gemini's own protocols. */
export class GeminiClient {
  #sdk: Promise<RestClient> | undefined;

  constructor(
    private readonly provider: string,
    private readonly options: ProviderConfig,
  ) {}

  /** Hands over the provider's objects a network chunk's worth at a time. An error among them is thrown. */
  async *send(request: NativeRequest, call: PlainCall & Reader): AsyncGenerator<unknown[]> {
    const { provider } = this;
    const target = targetOf(request);
    this.#sdk ??= import('./sdk.js').then(({ RestClient }) => new RestClient(this.options));
    const sdk = await this.#sdk;
    call.onRequest?.(request);
    const response = await rawResponse(provider, this.options, call.signal, (fetch) =>
      sdk.request({ ...target, httpOptions: { fetch, headers: request.headers ?? {} } }),
    );
    if (!response.ok) {
      const text = await wholeText(response, provider, call);
      const [body] = [jsonOrText(text)].flat();
      const error = valueAt(body, 'error');
      throw explained(refusedWith(response, provider, stringAt(error, 'message') ?? text), error);
    }
    const batches = request.streaming
      ? eventsOf(response, provider, call)
      : [[parseObject(await wholeText(response, provider, call), provider)]];
    for await (const batch of batches) {
      const failed = batch.findIndex((chunk) => valueAt(chunk, 'error'));
      const good = failed < 0 ? batch : batch.slice(0, failed);
      for (const chunk of good) call.onChunk?.(chunk);
      yield good;
      if (failed < 0) continue;
      call.onChunk?.(batch[failed]);
      const error = valueAt(batch[failed], 'error');
      throw explained(fromStreamError(provider, error), error);
    }
  }

  async fetchOne(request: Omit<NativeRequest, 'streaming'>, call: PlainCall): Promise<unknown> {
    let reply: unknown;
    for await (const batch of this.send({ ...request, streaming: false }, call)) [reply] = batch;
    return reply;
  }
}

function targetOf({ protocol, model, body, streaming }: NativeRequest): Parameters<RestClient['request']>[0] {
  if (protocol === 'gemini.models') {
    // A client may have put its token for our own server in `key`.
    const query = Object.entries(body).filter(([name, value]) => name !== 'key' && value !== undefined);
    return { httpMethod: 'GET', path: 'models', queryParams: Object.fromEntries(query) };
  }
  const action = ACTION.exec(protocol)?.[1];
  if (!action) throw new GanglionError('INVALID_INPUT', `${protocol} is not one of Gemini's protocols.`);
  return {
    httpMethod: 'POST',
    path: `${resourceOf(model)}:${action}`,
    queryParams: streaming ? { alt: 'sse' } : {},
    body: JSON.stringify(body),
  };
}

/** Server-sent events, except that an error in mid-stream comes as bare JSON over several lines. */
async function* eventsOf(response: Response, provider: string, reader: Reader): AsyncGenerator<unknown[]> {
  let data = '';
  let bare = '';
  for await (const lines of linesOf(response, provider, reader)) {
    const events: unknown[] = [];
    for (const line of lines) {
      if (line.startsWith('data:')) data = bounded(data + line.slice(5), provider);
      else if (line.trim() === '') {
        if (data.trim() && data.trim() !== '[DONE]') events.push(parseObject(data, provider));
        data = '';
      } else if (!OTHER_SSE_LINE.test(line)) bare = bounded(bare + line, provider);
    }
    yield events;
  }
  for (const rest of [data, bare]) if (rest.trim()) yield [parseObject(rest, provider)].flat();
}

/** Google says how long to wait in the body and not in a header, and answers a bad key with a 400. */
function explained(failure: GanglionError, error: unknown): GanglionError {
  const notes = listAt(error, 'details');
  if (notes.some((note) => valueAt(note, 'reason') === 'API_KEY_INVALID')) {
    return new GanglionError('PROVIDER_AUTH', failure.message, { details: failure.details });
  }
  const seconds = Number.parseFloat(notes.map((note) => stringAt(note, 'retryDelay')).find(Boolean) ?? '');
  if (Number.isNaN(seconds)) return failure;
  const details = { retryAfterMs: Math.ceil(seconds * 1000), ...failure.details };
  return new GanglionError(failure.code, failure.message, { details });
}
