import { z } from 'zod';
import { type AuditRecord, LlmStatus } from '../protocol/audit.js';
import { isRecord, jsonObject, live, parseOrThrow, section } from '../protocol/validation.js';
import type { ProviderError } from '../providers/plugin/captured.js';

// biome-ignore lint/suspicious/noExplicitAny: users spread these values into SDK calls, which no other type allows.
type SdkValue = any;

/** One call to a provider, and what must come of it. The default export of a `*.fixture.ts` file. */
export interface FixtureScenario {
  /** Shown in reports. */
  name: string;
  /** The plugin's family: `openai`, `claude`, `gemini`, `ollama`, or one of your own. */
  plugin: string;
  /** Such as `openai.chatCompletions`. */
  protocol: string;
  streaming: boolean;
  /** The provider's objects. The last is the terminal one, unless `providerError` follows. */
  providerChunks: SdkValue[];
  /** The failure that follows the chunks. */
  providerError?: ProviderError;
  /** The answer text that the chunks add up to. */
  expectedText: string;
  /** The body of each wire chunk, exactly. */
  expectedWire: string[];
  expectedStatus: number;
  /** Other headers may be sent too. */
  expectedHeaders: Record<string, string>;
  /** Without it, the audit check is skipped. */
  expectedAudit?: ExpectedAudit;
  /** Default: the adapter that ships for the protocol. */
  sdkAdapter?: SdkAdapter;
  /** What the SDK is called with. Without it, the round trip is skipped. */
  sdkRequest?: SdkValue;
  /** Matched partially with what the SDK returns or, given a `providerError`, with what it throws. */
  expectedSdkResult?: SdkValue;
  /** The request that a recording captured. No check reads it. */
  request?: SdkValue;
  tags?: string[];
}

/** The fields of the audit record to compare. `access_model` is also given to the auditor, as the model asked for. */
export interface ExpectedAudit extends Partial<Omit<AuditRecord, 'metadata'>> {
  access_model: string;
  status: LlmStatus;
  metadata?: Record<string, unknown>;
}

export interface SdkRoute {
  method: string;
  /** `{name}` and `/:name` stand for one segment, and `*` for anything. */
  path: string;
}

/** Points a provider's own SDK at the harness. */
export interface SdkAdapter {
  family: string;
  /** Calls `http://localhost:<port>`, and returns what the SDK parsed: for a stream, a list. */
  call(fixture: FixtureScenario, port: number): Promise<SdkValue>;
  /** Where the SDK will call, or `undefined` for a protocol that it does not speak. */
  routes(fixture: FixtureScenario): SdkRoute | undefined;
}

const httpStatus = z.number().int().min(100).max(599);

const fixtureSchema = z
  .looseObject({
    name: z.string().min(1),
    plugin: z.string(),
    protocol: z.string(),
    streaming: z.boolean(),
    providerChunks: z.array(z.unknown()),
    providerError: section({
      status: httpStatus.optional(),
      body: z.unknown().optional(),
      message: z.string().optional(),
      retryAfterMs: z.number().nonnegative().optional(),
    }).optional(),
    expectedText: z.string(),
    expectedWire: z.array(z.string()),
    expectedStatus: httpStatus,
    expectedHeaders: z.record(z.string(), z.string()),
    expectedAudit: z
      .looseObject({ access_model: z.string(), status: z.enum(LlmStatus), metadata: jsonObject.optional() })
      .optional(),
    sdkAdapter: live<SdkAdapter>(
      'an SDK adapter, with call() and routes()',
      (value) => isRecord(value) && typeof value.call === 'function' && typeof value.routes === 'function',
    ).optional(),
    tags: z.array(z.string()).optional(),
  })
  .refine(({ providerChunks, providerError }) => providerChunks.length > 0 || providerError, {
    path: ['providerChunks'],
    error: 'expected at least one chunk, or a providerError',
  });

export function parseFixture(value: unknown): FixtureScenario {
  return parseOrThrow(fixtureSchema, value, 'INVALID_INPUT', 'fixture');
}
