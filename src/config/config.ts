import { z } from 'zod';
import { GanglionError } from '../protocol/errors.js';
import type { Logger } from '../protocol/logger.js';
import type { ProviderAdapter } from '../protocol/model.js';
import { routeSettings } from '../protocol/routes.js';
import {
  callback,
  count,
  isRecord,
  live,
  milliseconds,
  parseOrThrow,
  section,
} from '../protocol/validation.js';
import type { Clock } from '../util/clock.js';
import type { Inspector } from '../util/inspector.js';
import { type AiSdkModel, type AiSdkProvider, isAiSdkSource } from './ai-sdk.js';
import type { ProviderPlugin } from './plugin.js';
import { discoverySettings } from './settings/discovery.js';
import { mcpSettings } from './settings/mcp.js';
import { memorySettings } from './settings/memory.js';
import { observabilitySettings } from './settings/observability.js';
import {
  intentSettings,
  planningSettings,
  runtimeSettings,
  toolUseSettings,
  validationSettings,
} from './settings/pipeline.js';
import { type ProviderConfig, priceSettings, providerSettings } from './settings/providers.js';
import { quotaSettings } from './settings/quotas.js';
import { registrySettings } from './settings/registry.js';
import { hookSettings, safetySettings } from './settings/safety.js';
import { busSettings, storeSettings } from './settings/servers.js';
import { toolSettings } from './settings/tools.js';

const HOUR = 3_600_000;
const DAY = 24 * HOUR;

const adapterSchema = live<ProviderAdapter>(
  'an adapter',
  (value) => isRecord(value) && typeof value.chat === 'function',
);

const aiSdkSchema = live<AiSdkModel | AiSdkProvider>('an AI SDK model or provider', isAiSdkSource);

/** Whether an entry of `providers` is settings, and not an object that makes its own calls. */
export function isProviderSettings(entry: Config['providers'][string]): entry is ProviderConfig {
  return !isAiSdkSource(entry) && !('chat' in entry);
}

export const configSchema = section({
  /** Where the local store keeps its files. */
  dataDir: z.string().min(1).default('.ganglion'),
  bus: busSettings.prefault({}),
  store: storeSettings.prefault({}),
  /** Each provider's settings, a ready adapter, or an AI SDK model or provider, by the name that `capabilityMapping` uses. */
  providers: z.record(z.string(), z.union([aiSdkSchema, adapterSchema, providerSettings])).default({}),
  /** Model families of your own. */
  plugins: z
    .array(
      live<ProviderPlugin>(
        'a provider plugin',
        (value) => isRecord(value) && typeof value.createAdapter === 'function',
      ),
    )
    .default([]),
  /** A folder that gets each model call as a harness fixture, without keys. */
  record: z.string().min(1).optional(),
  models: section({
    /** Which model serves each capability. Unmapped capabilities use `high-reasoning`. */
    capabilityMapping: z.record(z.string(), routeSettings).default({}),
    /** Providers to turn to, in order, when a call has failed for good. */
    providerFallbackOrder: z.array(z.string()).default([]),
    /** Prices by the model's name, over the published ones. */
    prices: z.record(z.string(), priceSettings).default({}),
    /** How often a failed model call is repeated. */
    maxRetries: z.number().int().min(0).max(10).default(2),
    /** How often a refused call is repaired and sent to one model again. With 0, a refusal changes nothing in the session. */
    maxResends: z.number().int().min(0).max(20).default(8),
    /** The wait before the first repeat; it doubles each time. */
    retryDelayMs: z.number().min(0).max(60_000).default(500),
  }).prefault({}),
  tools: toolSettings.prefault({}),
  /** MCP servers whose tools the engine mounts, by the name that prefixes those tools. */
  mcpServers: mcpSettings.default({}),
  registry: registrySettings.prefault({}),
  discovery: discoverySettings.prefault({}),
  runtime: runtimeSettings.prefault({}),
  intent: intentSettings.prefault({}),
  planning: planningSettings.prefault({}),
  validation: validationSettings.prefault({}),
  toolUse: toolUseSettings.prefault({}),
  memory: memorySettings.prefault({}),
  hooks: hookSettings.prefault({}),
  observability: observabilitySettings.prefault({}),
  /** Limits on each run. Waiting for a person does not count as time. */
  budget: section({
    maxTokens: count.default(3_000_000),
    maxToolCalls: z.number().int().nonnegative().default(200),
    maxWallTimeMs: milliseconds.default(1_800_000),
  }).prefault({}),
  /** Limits on each user and each organisation, across the cluster. It, or either part, may be a function of the principal. */
  quotas: quotaSettings.default({}),
  safety: safetySettings.prefault({}),
  sessions: section({
    /** How long an idle session stays in memory. */
    idleMs: milliseconds.default(60_000),
    /** How long the journal of a run without a `sessionId` is kept. */
    anonymousRetentionMs: z.number().positive().default(DAY),
    /** How long a named session is kept after its last use. Default: until it is deleted. */
    retentionMs: z.number().positive().optional(),
    /** Whether this node takes up interrupted runs by itself. Default: on Redis, and once it serves HTTP. */
    autoResume: z.boolean().optional(),
    /** Requests that this node runs at once. More are refused with `OVERLOADED`. The owner of a confined token gets half. */
    maxActiveRuns: count.default(20_000),
    /** Whether to refuse a request whose principal is not its session's owner, unless it names the `owner`. */
    strictOwners: z.boolean().default(false),
  }).prefault({}),
  gateway: section({
    /** Signs tokens. Default: `GANGLION_AUTH_SECRET`, else a key made once and kept in the store. */
    secret: z.string().min(1).optional(),
    /** Also accept tokens that an identity provider signed with the keys at this address. */
    jwksUrl: z.url({ protocol: /^https?$/ }).optional(),
    /** The `iss` that the identity provider's tokens must have. Default: any. */
    issuer: z.string().min(1).optional(),
    /** The `aud` that every token must have. */
    audience: z.string().min(1).default('ganglion'),
    /** The origins whose pages may call the HTTP routes, such as `https://app.example.com`, or `*`. */
    corsOrigins: z
      .array(z.string().regex(/^(\*|[a-z][\w+.-]*:\/\/[^/]+)$/i, 'expected an origin with no path, or "*"'))
      .default([]),
    /** How long a lease lasts without a heartbeat. */
    leaseTtlMs: milliseconds.default(30_000),
    /** Attempts at a task before it is parked. */
    maxAttempts: count.max(100).default(3),
    /** The wait before a task's second attempt; it doubles each time, up to a minute. */
    retryDelayMs: z.number().int().min(0).max(60_000).default(250),
    /** How long after submission a task fails if it has not ended. */
    taskTimeoutMs: z.number().positive().max(1e12).default(DAY),
    /** How long an ended task is kept. */
    taskRetentionMs: z.number().positive().default(DAY),
    /** Ended tasks kept; beyond it the oldest go early. Parked tasks have an allowance of the same size. */
    maxSettledTasks: count.default(100_000),
    /** Tasks that may be waiting or running at once. */
    maxQueuedTasks: count.default(250_000),
    /** Store a task that a confined token names under an id of its owner's alone, so that it cannot take one that your code will use. */
    privateTaskIds: z.boolean().default(false),
    /** Neurons that one node accepts, and neuron streams that it keeps open. One confined owner gets half. */
    maxNeurons: count.default(50_000),
    /** About how much of a node's memory the capabilities of one confined owner's neurons may take. */
    maxRegisteredBytes: count.default(16 * 1024 * 1024),
  }).prefault({}),
  /** A pino logger, or anything with its call signature. Default: pino, to stderr. */
  logger: live<Logger>(
    'a pino-shaped logger',
    (log) => isRecord(log) && typeof log.warn === 'function',
  ).optional(),
  /** The level of the default logger. */
  logLevel: z.enum(['debug', 'info', 'warn', 'error', 'silent']).default('warn'),
  /** An XState inspector that sees every actor. */
  inspect: live<Inspector>(
    'an XState inspector',
    (value) => typeof value === 'function' || isRecord(value),
  ).optional(),
  /** Where the engine gets the time and its timers. Default: real time. */
  clock: live<Clock>(
    'a clock with now, monotonic, after and every',
    (clock) =>
      isRecord(clock) &&
      ['now', 'monotonic', 'after', 'every'].every((name) => typeof clock[name] === 'function'),
  ).optional(),
  /** Makes the ids of sessions, requests, runs, tasks, leases and nodes, but never a secret. Default: random UUIDs. */
  newId: callback<() => string>().optional(),
});

/** The engine's settings. Every key is optional, and every time is in milliseconds. */
export type EngineConfig = z.input<typeof configSchema>;
/** The settings with their defaults filled in. */
export type Config = z.output<typeof configSchema>;

/** The default windows that were filled in, by their sections, so that a configuration can be resolved twice. */
const filledWindows = new WeakMap<object, number>();

/** `memory.contextTokenLimit`, if the user has set it. It then holds for every model. */
export function chosenWindowOf(settings: unknown): number | undefined {
  const memory = isRecord(settings) ? settings.memory : undefined;
  if (!isRecord(memory) || typeof memory.contextTokenLimit !== 'number') return undefined;
  return filledWindows.get(memory) === memory.contextTokenLimit ? undefined : memory.contextTokenLimit;
}

/** Checks a configuration and fills in defaults, some of them from `env`. */
export function resolveConfig(input: unknown, env: Record<string, string | undefined>): Config {
  // It is read once, so compiling a parser for each section would cost more than it saves.
  const config = parseOrThrow(configSchema, input, 'INVALID_CONFIG', 'configuration', { jitless: true });
  if (chosenWindowOf(input) === undefined) filledWindows.set(config.memory, config.memory.contextTokenLimit);
  config.bus.url ??= env.GANGLION_NATS_URL ? env.GANGLION_NATS_URL.split(',') : undefined;
  config.store.url ??= env.GANGLION_REDIS_URL || undefined;
  config.gateway.secret ??= env.GANGLION_AUTH_SECRET || undefined;
  const { persistence, persistDir } = config.memory;
  if (config.store.url !== undefined && (persistence === 'memory' || persistDir !== undefined)) {
    throw new GanglionError(
      'INVALID_CONFIG',
      `Invalid configuration: memory.${persistDir ? 'persistDir' : 'persistence'} is for the local store, but store.url or GANGLION_REDIS_URL puts sessions in Redis. Remove one of them.`,
    );
  }
  return config;
}

/**
 * Checks a configuration as `new Engine` does, with no regard to the environment.
 * @returns it with the defaults filled in. @throws `INVALID_CONFIG`, naming each wrong key or value.
 */
export function validateConfig(input: unknown): Config {
  return resolveConfig(input, {});
}
