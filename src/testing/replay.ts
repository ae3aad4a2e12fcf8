import { z } from 'zod';
import type { EngineConfig } from '../config/config.js';
import type { ProviderPlugin } from '../config/plugin.js';
import { GanglionError } from '../protocol/errors.js';
import { parseOrThrow, section } from '../protocol/validation.js';
import { jsonOrText, valueAt } from '../providers/plugin/fields.js';
import { pluginFor } from '../providers/plugins.js';
import { differenceFromFormat1 } from './format-1.js';
import { differenceOf, type MatchMode } from './match.js';
import { offlineConfig } from './offline-config.js';
import { type Call, loadRecording } from './recording.js';

export interface ReplayOptions {
  /** Default: `conversation`. */
  match?: MatchMode;
}

/** A request that an SDK made during a replay. */
export interface ReplayedRequest {
  provider: string;
  path: string;
  body: unknown;
}

const optionsSchema = section({
  match: z.enum(['conversation', 'request', 'order']).default('conversation'),
});

/**
 * Loads a folder that `--record` wrote, to answer an engine's model calls with no network and no key.
 *
 * @example
 * const replay = await replayRecording('test/recordings/refund');
 * const engine = new Engine(replay.configure(config));
 * await engine.run('Refund order 17');
 * replay.assertDone();
 */
export async function replayRecording(folder: string, options: ReplayOptions = {}): Promise<Replay> {
  const { match } = parseOrThrow(optionsSchema, options, 'INVALID_INPUT', 'replay options');
  return new Replay(await loadRecording(folder), match);
}

/** Stands where the network would, under the real adapters and SDKs. Each recorded call answers once. */
export class Replay {
  /** Every request so far, expected or not. */
  readonly requests: ReplayedRequest[] = [];
  readonly #unused: Set<Call>;
  readonly #unexpected: string[] = [];

  constructor(
    private readonly calls: readonly Call[],
    private readonly match: MatchMode,
  ) {
    this.#unused = new Set(calls);
  }

  /** `config` with its providers answered from the recording. If it maps no model, the first recorded one serves. */
  configure(config: EngineConfig = {}): EngineConfig {
    return offlineConfig(config, this.calls, (provider) => async (address, init) => {
      const sent = new Request(address, init);
      const { pathname: path, searchParams } = new URL(sent.url);
      const body = sent.body ? jsonOrText(await sent.text()) : Object.fromEntries(searchParams);
      return this.#answer({ provider, path, body }, config.plugins);
    });
  }

  /** Throws `SCRIPT_MISMATCH` if a call was made that is not in the recording, or a recorded one was not made. */
  assertDone(): void {
    const unused = [...this.#unused].map(
      ({ file, protocol }) => `${file} (${protocol}) was never asked for.`,
    );
    const problems = [...this.#unexpected, ...unused];
    if (problems.length === 0) return;
    const message = ['The run differs from its recording. If it should, record it again.', ...problems];
    throw new GanglionError('SCRIPT_MISMATCH', message.join('\n- '));
  }

  #answer(request: ReplayedRequest, plugins: readonly ProviderPlugin[] | undefined): Response {
    this.requests.push(request);
    const candidates = [...this.#unused].filter((call) => isAddressedAs(call, request, plugins));
    const differs = (call: Call, mode: MatchMode) => {
      const { format, body } = call.request;
      return (format === 1 ? differenceFromFormat1 : differenceOf)(body, request.body, mode);
    };
    const matches = candidates.filter((call) => !differs(call, this.match));
    // Calls that run side by side may come in another order, and differ only in their system prompts.
    const exact =
      this.match === 'conversation' ? matches.find((call) => !differs(call, 'request')) : undefined;
    const call = exact ?? matches[0];
    if (!call && this.#hasMovedToResponses(request))
      return Response.json({ error: { message: 'Use /v1/responses for this model.' } }, { status: 400 });
    if (!call) {
      const [next] = candidates;
      throw this.#refusal(request, next ? `unlike in ${next.file}, ${differs(next, this.match)}` : undefined);
    }
    this.#unused.delete(call);
    const headers = new Headers(call.expectedHeaders);
    // A retry that was recorded need not wait. Without one, the wait may be why the engine gave up.
    const wait = matches.length > 1 ? 0 : call.providerError?.retryAfterMs;
    if (call.providerError && wait !== undefined) headers.set('retry-after-ms', String(wait));
    return new Response(call.expectedWire.join(''), { status: call.expectedStatus, headers });
  }

  /** The refusal that sent a model from chat to Responses in mid-recording is not recorded, so it is made again. */
  #hasMovedToResponses({ provider, path, body }: ReplayedRequest): boolean {
    const isOn = (protocol: string) => (call: Call) =>
      call.protocol === protocol &&
      call.request.provider === provider &&
      call.request.model === valueAt(body, 'model');
    return (
      path.endsWith('/chat/completions') &&
      this.calls.some(isOn('openai.chatCompletions')) &&
      [...this.#unused].some(isOn('openai.responses'))
    );
  }

  /** It has no HTTP status, so the engine does not retry, repair or fall back. */
  #refusal({ provider, path }: ReplayedRequest, why = 'the recording has no such call left'): GanglionError {
    const message = `Call ${this.requests.length} (${provider} ${path}) was not expected: ${why}.`;
    this.#unexpected.push(message);
    return new GanglionError('PROVIDER_REJECTED', message, { details: { provider } });
  }
}

/** Only the end of the path counts, since what comes before it depends on the server. */
function isAddressedAs(call: Call, { provider, path }: ReplayedRequest, plugins?: readonly ProviderPlugin[]) {
  const protocol = pluginFor(call.plugin, plugins)?.protocols.find(({ name }) => name === call.protocol);
  const model = call.request.model?.split('/').at(-1) ?? '';
  const endings = protocol?.paths.map((known) =>
    known.slice(known.lastIndexOf('/')).replace('{model}', () => model),
  );
  return call.request.provider === provider && endings?.some((ending) => path.endsWith(ending));
}
