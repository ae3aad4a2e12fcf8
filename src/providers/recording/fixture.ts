import type { Protocol, ProviderPlugin } from '../../config/plugin.js';
import type { AuditRecord } from '../../protocol/audit.js';
import { GanglionError, hasCode } from '../../protocol/errors.js';
import type { NativeRequest } from '../../protocol/model.js';
import { isRecord } from '../../protocol/validation.js';
import type { WireChunk } from '../../protocol/wire.js';
import { errorBodyOf } from '../errors.js';
import { errorMessageOf } from '../plugin/auditor.js';
import { type ProviderError, sourceOf } from '../plugin/captured.js';
import { runExchange } from '../plugin/exchange.js';
import { jsonOrText, numberAt } from '../plugin/fields.js';
import { credentialsIn, REDACTED, redacted } from './redact.js';

const OPENING =
  "import type { FixtureScenario } from 'ganglion/harness';\n\nconst fixture: FixtureScenario = ";
const CLOSING = ';\n\nexport default fixture;\n';

/** Release 0.1.0 wrote no format, which is format 1. Its prompts were laid out otherwise. */
export const RECORDING_FORMAT = 2;

/** One attempt at a model call, once it has ended. */
export interface RecordedCall {
  plugin: ProviderPlugin;
  record: AuditRecord;
  request: NativeRequest;
  chunks: unknown[];
  error?: unknown;
  /** Never written. */
  secrets: string[];
}

export type RecordedFixture = Awaited<ReturnType<typeof fixtureOf>>;

/** A call as a harness scenario, whose expectations are what its plugin makes of the redacted traffic. */
export async function fixtureOf({ plugin, record, error, ...call }: RecordedCall) {
  const protocol = protocolOf(plugin, call.request);
  // A Gemini client may put its key in the query.
  const query = Object.entries(call.request.body).filter(([name]) => name !== 'key');
  const sent =
    protocol.method === 'GET' ? { ...call.request, body: Object.fromEntries(query) } : call.request;
  const secrets = [...call.secrets, ...credentialsIn(sent)];
  const { request, chunks, failure } = redacted(
    { request: sent, chunks: call.chunks, failure: failureOf(error, secrets) },
    secrets,
  );
  const wire: WireChunk[] = [];
  const { auditRecord, text } = await runExchange({
    plugin,
    protocol,
    isStreaming: request.streaming,
    source: sourceOf({ providerChunks: chunks, providerError: failure }),
    write: (chunk) => void wire.push(chunk),
    envelope: {
      request_id: record.request_id,
      access_model: record.access_model,
      provider: { id: record.provider_id, name: record.provider_id },
      protocol: { id: protocol.name, name: protocol.name, capability: protocol.capability },
    },
  });
  const { access_model, status, input_tokens, output_tokens } = auditRecord;
  return {
    name: `recorded/${protocol.name}`,
    plugin: plugin.family,
    protocol: protocol.name,
    streaming: request.streaming,
    tags: ['recorded', request.streaming ? 'streaming' : 'nonstreaming', ...(failure ? ['error'] : [])],
    request: { format: RECORDING_FORMAT, provider: record.provider_id, ...request },
    providerChunks: chunks,
    providerError: failure,
    expectedText: text,
    expectedWire: wire.map(({ body }) => body),
    expectedStatus: wire[0]?.status ?? 200,
    expectedHeaders: wire[0]?.headers ?? {},
    expectedAudit: { access_model, status, input_tokens, output_tokens },
  };
}

/** A module that holds one JSON value, so that nothing that a user or a model said can become code. */
export function moduleOf(fixture: RecordedFixture): string {
  const literal = JSON.stringify(fixture, null, 2)
    .replace(/[\u2028\u2029]/g, (separator) => `\\u${separator.charCodeAt(0).toString(16)}`)
    // In a literal, unlike in JSON, this key would set the prototype.
    .replace(/^( *)"__proto__":/gm, '$1["__proto__"]:');
  return OPENING + literal + CLOSING;
}

/** The value of a module that is still as {@link moduleOf} wrote it, without the cost of compiling it. */
export function valueOfModule(source: string): object | undefined {
  if (!source.startsWith(OPENING) || !source.endsWith(CLOSING)) return undefined;
  const value = jsonOrText(source.slice(OPENING.length, -CLOSING.length));
  return isRecord(value) ? value : undefined;
}

function protocolOf({ family, protocols }: ProviderPlugin, { protocol: name }: NativeRequest): Protocol {
  const protocol = protocols.find((known) => known.name === name);
  if (protocol) return protocol;
  const message = `${name} cannot be recorded, since it is not among the protocols of the ${family} plugin.`;
  throw new GanglionError('INVALID_CONFIG', message);
}

/** What the provider said, without the words that an adapter puts around it and will add again on replay. */
function failureOf(error: unknown, secrets: readonly string[]): ProviderError | undefined {
  if (error === undefined) return undefined;
  const said = errorMessageOf(error).replace(/^\S+ answered \d{3}: (.*?)(?: Check its API key\.)?$/s, '$1');
  const status = numberAt(error, 'details', 'status') ?? (hasCode(error, 'PROVIDER_TIMEOUT') ? 408 : 502);
  // A refusal tends to quote the key, so there even a short one goes.
  const quoted = hasCode(error, 'PROVIDER_AUTH') ? secrets.filter(Boolean) : [];
  const message = quoted
    .sort((a, b) => b.length - a.length)
    .reduce((text, secret) => text.replaceAll(secret, REDACTED), said);
  return {
    status,
    message,
    body: errorBodyOf(error),
    retryAfterMs: numberAt(error, 'details', 'retryAfterMs'),
  };
}
