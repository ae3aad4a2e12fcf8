import { z } from 'zod';
import { PHASES } from './chunks.js';
import { errorInfoSchema, GanglionError } from './errors.js';
import { messageSchema, toolMessageSchema, userMessageSchema } from './messages.js';
import { modelReplySchema } from './model.js';
import { artifactSchema, engineOutputSchema } from './output.js';
import { planSchema } from './plan.js';
import { repairSchema, routeRepairSchema } from './repairs.js';
import { runSettingsSchema } from './request.js';
import { chunkSchema } from './session-wire.js';
import { modelOverrideSchema } from './settings/providers.js';
import { isRecord, parseOrThrow } from './validation.js';

/** The version of everything that the store writes. Raise it only together with a migration. */
export const FORMAT_VERSION = 2;

/** The thread whose replies and results are the conversation's history. */
export const MAIN_THREAD = 'main';

const ofRun = { requestId: z.string(), at: z.number() };

/** `key` names one effect within a run: `<thread>/<turn>` for a reply, `<thread>/<turn>/<call>` for a call. */
const ofEffect = { ...ofRun, key: z.string() };

/** Only the timeline reads a stored plan, so one that cannot be read does not make its journal corrupt. */
const shownPlan = planSchema.optional().catch(undefined);

const sessionRecord = z.object({
  type: z.literal('session'),
  version: z.number(),
  at: z.number(),
  sessionId: z.string(),
  /** The run had no `sessionId`, so retention may remove the journal. */
  anonymous: z.boolean(),
  userId: z.string().optional(),
  orgId: z.string().optional(),
});

const requestRecord = z.object({
  type: z.literal('request'),
  ...ofRun,
  runId: z.string(),
  message: userMessageSchema,
  settings: runSettingsSchema,
  /** An output policy was set, so the history may keep only text that passed it. */
  held: z.boolean().optional(),
  /** Its caller could answer questions, so a resumed run waits for answers too. */
  streaming: z.boolean().optional(),
});

const effectRecord = z.discriminatedUnion('type', [
  z.object({
    type: z.literal('question'),
    ...ofEffect,
    chunk: chunkSchema,
    activeMs: z.number(),
    /** The plan that waits for the answer, on the first question of its steps. */
    plan: shownPlan,
  }),
  z.object({ type: z.literal('resumed'), ...ofEffect }),
  z.object({
    type: z.literal('reply'),
    ...ofEffect,
    reply: modelReplySchema,
    activeMs: z.number(),
    /** The whole call, with its retries and fallbacks. */
    durationMs: z.number().optional(),
  }),
  z.object({
    type: z.literal('approval'),
    ...ofEffect,
    approved: z.boolean(),
    reason: z.string().optional(),
    revise: z.boolean().optional(),
  }),
  z.object({
    type: z.literal('tool-start'),
    ...ofEffect,
    tool: z.string(),
    idempotent: z.boolean().optional(),
    /** Which attempt at the request it belongs to. */
    round: z.number().optional(),
    /** The same for the same tool and arguments. */
    fingerprint: z.string().optional(),
  }),
  z.object({
    type: z.literal('tool-result'),
    ...ofEffect,
    message: toolMessageSchema,
    error: errorInfoSchema.optional(),
    clipped: z.boolean().optional(),
    artifacts: z.array(artifactSchema).optional(),
    durationMs: z.number(),
    activeMs: z.number(),
  }),
  /** What the engine added to the conversation for the model alone. A later record under the same key replaces it. */
  z.object({ type: z.literal('note'), ...ofEffect, texts: z.array(z.string()) }),
  /** The tools on offer to the thread that `key` names, in order. Those of the main thread outlast the run. */
  z.object({ type: z.literal('offer'), ...ofEffect, names: z.array(z.string()) }),
  z.object({ type: z.literal('repair'), ...ofEffect, repairs: z.array(repairSchema) }),
]);

/** All that the records before it fold to, so a session can be loaded from its last checkpoint on. */
const checkpointRecord = z.object({
  type: z.literal('checkpoint'),
  /** The history was cleared rather than compressed. */
  cleared: z.boolean().optional(),
  at: z.number(),
  header: sessionRecord.optional(),
  modelOverride: modelOverrideSchema.optional(),
  /** The compressed messages of every request before the open one. */
  history: z.array(messageSchema),
  offer: z.array(z.string()).optional(),
  repairs: z.array(routeRepairSchema).optional(),
  /** A Bloom filter of the ids of the requests that have ended. */
  ended: z.string(),
  /** The latest request, if clearing gave it up. No later record shows that it has ended. */
  abandoned: z.string().optional(),
  open: z.object({ request: requestRecord, effects: z.array(effectRecord) }).optional(),
});

const outputRecord = z.object({
  type: z.literal('output'),
  ...ofRun,
  output: engineOutputSchema,
  /** The phases of the attempt that ended the run: name, milliseconds from its start until `at`, duration. */
  phases: z.array(z.tuple([z.enum(PHASES), z.number(), z.number()])).optional(),
  /** The last plan of a planned run. */
  plan: shownPlan,
});

const recordSchema = z.discriminatedUnion('type', [
  sessionRecord,
  requestRecord,
  ...effectRecord.options,
  checkpointRecord,
  outputRecord,
]);

/** One fact about a session. The first record of a journal is always `session`. */
export type JournalRecord = z.output<typeof recordSchema>;
export type RecordOf<Type extends JournalRecord['type']> = Extract<JournalRecord, { type: Type }>;
export type EffectRecord = Extract<JournalRecord, { key: string }>;

/** Reads one stored record. `where` names its place for an error. */
export function parseRecord(text: string, where: string): JournalRecord {
  return parseOrThrow(recordSchema, parseStored(text, where), 'STORE_CORRUPT', `record at ${where}`);
}

/** Reads a journal's first record. */
export function parseHeader(text: string, where: string): RecordOf<'session'> {
  const record = parseRecord(text, where);
  if (record.type === 'session') return record;
  throw damaged(where, `is a ${record.type} record, but a journal begins with a session record`);
}

/** Whether a session can be loaded from this record on, with none of those before it. */
export function isStartingPoint(record: JournalRecord): boolean {
  return record.type === 'session' || (record.type === 'checkpoint' && record.header !== undefined);
}

export function damaged(where: string, problem: string, cause?: unknown): GanglionError {
  const message = `${where} ${problem}. Nothing was changed; repair it or restore it from a backup.`;
  return new GanglionError('STORE_CORRUPT', message, { cause });
}

/** Parses stored JSON, and refuses it if it declares a format newer than ours. */
export function parseStored(text: string, where: string): unknown {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (cause) {
    throw damaged(where, 'is not valid JSON', cause);
  }
  if (isRecord(value) && typeof value.version === 'number' && value.version > FORMAT_VERSION) {
    throw new GanglionError(
      'STORE_TOO_NEW',
      `${where} has format version ${value.version}, and this release reads up to ${FORMAT_VERSION}. Upgrade ganglion.`,
    );
  }
  return value;
}
