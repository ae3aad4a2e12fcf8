import type { ProviderConfig } from '../../config/settings/providers.js';
import { GanglionError } from '../../protocol/errors.js';
import type { NativeRequest, PlainCall } from '../../protocol/model.js';
import { DEFAULT_MODELS } from '../catalogue/defaults.js';
import { errorBodyOf, fromStreamError } from '../errors.js';
import { headersFor, NO_KEY, signsInByHeaders } from '../headers.js';
import { listAt, stringAt, valueAt } from '../plugin/fields.js';
import { rawResponse, refusalOf } from '../sdk-response.js';
import { type Batches, objectsOf, soleObjectOf } from '../stream-parser.js';
import type { RestClient } from './sdk.js';

const ACTION = /^gemini\.(generateContent|streamGenerateContent|embedContent|batchEmbedContents|predict)$/;
const MODEL_NAME = /^(?:(models|tunedModels)\/)?(\w[\w.@-]*)$/;

/** A model as the API's paths name it. */
export function resourceOf(model = ''): string {
  const [, collection = 'models', name] = MODEL_NAME.exec(model) ?? [];
  if (name) return `${collection}/${name}`;
  const message = `"${model}" is not the name of a Gemini model. Use one such as ${DEFAULT_MODELS.gemini}.`;
  throw new GanglionError('PROVIDER_REJECTED', message, { details: { status: 400 } });
}

/** Sends requests in Gemini's own protocols. */
export class GeminiClient {
  #sdk: Promise<RestClient> | undefined;

  constructor(
    private readonly provider: string,
    private readonly options: ProviderConfig,
  ) {}

  /** An error among the objects is thrown. */
  async *send(request: NativeRequest, call: PlainCall): Batches {
    const { provider } = this;
    const target = targetOf(request);
    this.#sdk ??= import('./sdk.js').then(({ RestClient }) => new RestClient(this.options));
    const sdk = await this.#sdk;
    const headers = { ...(await headersFor(provider, this.options)), ...request.headers };
    call.onRequest?.(request);
    const response = await rawResponse(provider, this.options, call.signal, (fetch) =>
      sdk.request({
        ...target,
        httpOptions: { fetch: signsInByHeaders(this.options) ? withoutStandInKey(fetch) : fetch, headers },
      }),
    );
    if (!response.ok) throw explained(await refusalOf(response, provider));
    const check = (object: unknown) => {
      const error = valueAt(object, 'error');
      if (error) throw explained(fromStreamError(provider, error));
    };
    // Behind a proxy that drops `alt=sse`, a stream is one list of all its chunks.
    yield* objectsOf(response, provider, call, { check, hasLists: true });
  }

  fetchOne(request: Omit<NativeRequest, 'streaming'>, call: PlainCall): Promise<unknown> {
    return soleObjectOf(this.send({ ...request, streaming: false }, call), this.provider);
  }
}

/** The SDK must be given a key, or it looks for the machine's own credentials. Google would refuse the stand-in. */
function withoutStandInKey(send: typeof fetch): typeof fetch {
  return (address, init) => {
    const headers = new Headers(init?.headers);
    if (headers.get('x-goog-api-key') === NO_KEY) headers.delete('x-goog-api-key');
    return send(address, { ...init, headers });
  };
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

/** Google says how long to wait in the body and not in a header, and answers a bad key with a 400. */
function explained(failure: GanglionError): GanglionError {
  const notes = listAt(errorBodyOf(failure), 'error', 'details');
  if (notes.some((note) => valueAt(note, 'reason') === 'API_KEY_INVALID')) {
    return new GanglionError('PROVIDER_AUTH', failure.message, { details: failure.details });
  }
  const seconds = Number.parseFloat(notes.map((note) => stringAt(note, 'retryDelay')).find(Boolean) ?? '');
  if (Number.isNaN(seconds)) return failure;
  const details = { retryAfterMs: Math.ceil(seconds * 1000), ...failure.details };
  return new GanglionError(failure.code, failure.message, { cause: failure.cause, details });
}
