import { createRequire } from 'node:module';
import type OpenAI from 'openai';
import { GanglionError } from '../../protocol/errors.js';
import type { NativeRequest, PlainCall } from '../../protocol/model.js';
import { isRecord } from '../../protocol/validation.js';
import { holdSecrets } from '../../util/secrets.js';
import { fromSdkError, fromStreamError, missingKey } from '../errors.js';
import { fetchFor } from '../fetch.js';
import { headersFor, NO_KEY, signsInByHeaders } from '../headers.js';
import { stringAt, valueAt } from '../plugin/fields.js';
import { type Batches, objectsOf, soleObjectOf } from '../stream-parser.js';
import { firstChoiceOf } from './first-choice.js';
import type { Server } from './presets.js';

const PATHS = new Map([
  ['openai.chatCompletions', '/chat/completions'],
  ['openai.responses', '/responses'],
  ['openai.embeddings', '/embeddings'],
  ['openai.models', '/models'],
  ['openai.images', '/images/generations'],
  ['openai.rerank', '/rerank'],
]);
/** Azure's dated API has these under each deployment. */
const DEPLOYED = ['/chat/completions', '/embeddings', '/images/generations'];
/** The only header of a client's that goes upstream. */
const FEATURE_HEADER = 'openai-beta';

/** Makes requests through the official SDK, and reads their responses itself. */
export class OpenAIClient {
  #sdk: Promise<OpenAI> | undefined;

  constructor(private readonly server: Server) {
    holdSecrets(server);
  }

  checkReady(): void {
    const { id, apiKey, preset, readsEnvironment } = this.server;
    addressOf(this.server);
    if (apiKey || preset.keyless || !readsEnvironment) return;
    if (!signsInByHeaders(this.server)) throw missingKey(id, preset.keyVariable);
  }

  async *send(request: NativeRequest, call: PlainCall): Batches {
    const { id, baseURL } = this.server;
    const response = await this.#request(request, call).catch((error: unknown) => {
      call.signal.throwIfAborted();
      throw fromSdkError(error, { provider: id, baseURL: baseURL?.split('?')[0] });
    });
    yield* objectsOf(response, id, call);
  }

  async fetchOne(request: Omit<NativeRequest, 'streaming'>, call: PlainCall): Promise<unknown> {
    const reply = await soleObjectOf(this.send({ ...request, streaming: false }, call), this.server.id);
    const error = errorIn(reply);
    if (error) throw fromStreamError(this.server.id, error);
    return reply;
  }

  async #request(request: NativeRequest, call: PlainCall): Promise<Response> {
    const { id, type } = this.server;
    let path = PATHS.get(request.protocol);
    if (!path) {
      const message = `${id} does not speak ${request.protocol}. Use one of ${[...PATHS.keys()].join(', ')}.`;
      throw new GanglionError('PROVIDER_REJECTED', message, { details: { provider: id, status: 400 } });
    }
    if (!this.#sdk) this.checkReady();
    this.#sdk ??= connect(this.server);
    const sdk = await this.#sdk;
    if (type === 'azure' && sdk.baseURL.endsWith('/openai') && DEPLOYED.includes(path)) {
      const deployment = request.model ?? stringAt(request.body, 'model') ?? '';
      path = `/deployments/${encodeURIComponent(deployment)}${path}`;
    }
    const features = Object.entries(request.headers ?? {}).filter(
      ([name]) => name.toLowerCase() === FEATURE_HEADER,
    );
    const headers = new Headers(await headersFor(id, this.server));
    for (const [name, value] of features) headers.set(name, value);
    const options = { signal: call.signal, headers };
    call.onRequest?.(request);
    const sent =
      path === '/models'
        ? sdk.get(path, { ...options, query: request.body })
        : sdk.post(path, { ...options, body: request.body });
    return sent.asResponse();
  }
}

/** The error that an object reports, in any of the places where servers put one. */
export function errorIn(object: unknown): unknown {
  if (!isRecord(object)) return undefined;
  const error = object.error || firstChoiceOf(object)?.error || valueAt(object[0], 'error');
  if (error) return error;
  return object.object === 'error' || object.type === 'error' ? object : undefined;
}

function addressOf({ id, type, baseURL = '', apiVersion, preset }: Server): URL {
  if (!/^https?:\/\//i.test(baseURL) || !URL.canParse(baseURL)) {
    const message = `${id} needs the http(s) address of its server. Set providers.${id}.baseURL, or ${preset.urlVariable}.`;
    throw new GanglionError('INVALID_CONFIG', message);
  }
  const url = new URL(baseURL);
  if (apiVersion) url.searchParams.set('api-version', apiVersion);
  if (type === 'azure' && /^\/(openai\/?)?$/.test(url.pathname))
    url.pathname = /^\d/.test(url.searchParams.get('api-version') ?? '') ? '/openai' : '/openai/v1';
  return url;
}

/** A null keeps the SDK from sending a header of its own. */
function credentialsOf({ type, apiKey }: Server, { username, password }: URL): Record<string, string | null> {
  const inKeyHeader = type === 'azure' && apiKey;
  const pair = decodeURIComponent(`${username}:${password}`);
  const basic = pair === ':' ? null : `Basic ${Buffer.from(pair).toString('base64')}`;
  if (inKeyHeader) return { 'api-key': apiKey, authorization: basic };
  return basic || !apiKey ? { authorization: basic } : {};
}

async function connect(server: Server): Promise<OpenAI> {
  // Its 150 files load much sooner as CommonJS.
  const { OpenAI }: typeof import('openai') = createRequire(import.meta.url)('openai');
  const url = addressOf(server);
  const defaultHeaders = credentialsOf(server, url);

  class Sdk extends OpenAI {
    constructor() {
      super({
        apiKey: server.apiKey || NO_KEY,
        adminAPIKey: null,
        organization: server.organization || null,
        project: server.project || null,
        baseURL: url.origin + url.pathname,
        defaultQuery: Object.fromEntries(url.searchParams),
        defaultHeaders,
        timeout: server.timeoutMs,
        fetch: fetchFor(server),
        maxRetries: 0,
      });
      // The SDK has added OPENAI_CUSTOM_HEADERS, which may hold a key.
      if (server.type !== 'openai' || !server.readsEnvironment) this._options.defaultHeaders = defaultHeaders;
    }

    /** The SDK would drop a reason that is not under `error`, as vLLM's, Mistral's and Gemini's are not. */
    protected override makeStatusError(
      status: number,
      body: object,
      text: string | undefined,
      headers: Headers,
    ) {
      return super.makeStatusError(status, { error: errorIn(body) ?? body }, text, headers);
    }
  }
  return new Sdk();
}
