import type { Ollama } from 'ollama/browser';
import type { ProviderConfig } from '../../config/settings/providers.js';
import { GanglionError } from '../../protocol/errors.js';
import type { NativeRequest, PlainCall } from '../../protocol/model.js';
import { fromStreamError } from '../errors.js';
import { headersFor } from '../headers.js';
import { valueAt } from '../plugin/fields.js';
import { rawResponse, refusalOf } from '../sdk-response.js';
import { type Batches, objectsOf, soleObjectOf } from '../stream-parser.js';

/** The SDK's types demand these fields. A body that lacks one means the same to the server with it empty. */
const METHODS = new Map<string, (sdk: Ollama, body: object) => Promise<unknown>>([
  ['ollama.chat', (sdk, body) => sdk.chat({ model: '', ...body })],
  ['ollama.generate', (sdk, body) => sdk.generate({ model: '', prompt: '', ...body })],
  ['ollama.embed', (sdk, body) => sdk.embed({ model: '', input: [], ...body })],
  ['ollama.models', (sdk) => sdk.list()],
]);

/** Sends requests in Ollama's own protocols. */
export class OllamaClient {
  constructor(
    private readonly provider: string,
    private readonly options: ProviderConfig,
  ) {}

  /** An error among the objects is thrown. */
  async *send(request: NativeRequest, call: PlainCall): Batches {
    const { provider } = this;
    const response = await this.#respond(request, call);
    if (!response.ok) throw await refusalOf(response, provider);
    const check = (object: unknown) => {
      const error = valueAt(object, 'error');
      if (error) throw fromStreamError(provider, error);
    };
    yield* objectsOf(response, provider, call, { check });
  }

  fetchOne(request: Omit<NativeRequest, 'streaming'>, call: PlainCall): Promise<unknown> {
    return soleObjectOf(this.send({ ...request, streaming: false }, call), this.provider);
  }

  /** Each request has an SDK client of its own, so that cancelling one never ends another. */
  async #respond(request: NativeRequest, call: PlainCall): Promise<Response> {
    const { protocol, streaming } = request;
    const method = METHODS.get(protocol);
    if (!method) throw new GanglionError('INVALID_INPUT', `${protocol} is not one of Ollama's protocols.`);
    const { baseURL: host, apiKey } = this.options;
    const headers = {
      ...request.headers,
      ...(apiKey && { Authorization: `Bearer ${apiKey}` }),
      ...(await headersFor(this.provider, this.options)),
    };
    // Where `stream` is absent the server streams, but the SDK sets it to false.
    const body = streaming ? { ...request.body, stream: true } : request.body;
    // The SDK's Node entry takes an image that spells a path for a file to read from our disk.
    const { Ollama } = await import('ollama/browser');
    call.onRequest?.(request);
    return rawResponse(this.provider, this.options, call.signal, (fetch) =>
      method(new Ollama({ host, headers, fetch }), body),
    );
  }
}
