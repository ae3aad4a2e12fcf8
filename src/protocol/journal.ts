import { z } from 'zod';
import { PHASES } from './chunks.js';
import { errorInfoSchema, GanglionError } from './errors.js';
import { messageSchema, userMessageSchema } from './messages.js';
import { engineOutputSchema } from './output.js';
import { planSchema } from './plan.js';
import { routeRepairSchema } from './repairs.js';
import { runSettingsSchema } from './request.js';
import { modelOverrideSchema } from './routes.js';
import { isRecord, parseOrThrow } from './validation.js';

/** The version of everything that the store writes. Raise it only together with a migration. */
export const FORMAT_VERSION = 2;

const ofRun = { requestId: z.string(), at: z.number() };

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
  /** Someone who is not trusted began it. */
  confined: z.boolean().optional(),
});

const requestRecord = z.object({
  type: z.literal('request'),
  ...ofRun,
  runId: z.string(),
  /** Its turn since the history was last cleared, from 1. Format 1 has none. */
  number: z.number().optional(),
  message: userMessageSchema,
  settings: runSettingsSchema,
  /** An output policy was set, so the history may keep only text that passed it. */
  held: z.boolean().optional(),
  /** Whether a person is to review its plans, as the settings stood when it was accepted. */
  planMode: z.boolean().optional(),
  /** Its caller could answer questions, so a resumed run waits for answers too. */
  streaming: z.boolean().optional(),
});

const ofStep = {
  ...ofRun,
  /** Where the step stands in its run. */
  key: z.string(),
  /** What the step is. A record is handed back only to a step of the same identity. */
  identity: z.object({ name: z.string().optional(), digest: z.string().optional() }),
  /** The key of the step whose work it is a part of. */
  within: z.string().optional(),
  /** What readers may want to know of it, such as its phase. */
  labels: z.record(z.string(), z.string()).optional(),
  /** The run's working time so far. */
  activeMs: z.number().optional(),
};

/** A step or a wait is about to begin. Its type is `<kind>-start`. */
const startRecord = z.object({
  type: z.templateLiteral([z.string(), '-start']),
  ...ofStep,
  input: z.unknown(),
  /** It must not be run a second time. */
  once: z.boolean().optional(),
  /** It is ended from outside the run. */
  waits: z.boolean().optional(),
  /** When a wait ends by itself. */
  dueAt: z.number().optional(),
});

/** A step or a wait has ended, with a value or an error. Its type is `<kind>-result`. */
const resultRecord = z.object({
  type: z.templateLiteral([z.string(), '-result']),
  ...ofStep,
  value: z.unknown().optional(),
  error: errorInfoSchema.optional(),
  /** The run was stopped between the start and the work, so the step is as if it had never started. */
  withdrawn: z.boolean().optional(),
  durationMs: z.number().optional(),
});

/** A node has taken the run up by itself, or has let it leave memory because it only waits. */
const markRecord = z.object({ type: z.enum(['resumed', 'parked']), ...ofRun });

/** The rest of such a record is checked and converted by `context/format-1`. */
const format1Record = z.looseObject({
  type: z.enum(['reply', 'question', 'approval', 'tool-start', 'tool-result']),
  ...ofRun,
  key: z.string(),
  identity: z.undefined().optional(),
});

const stepRecord = z.union([resultRecord, startRecord, markRecord, format1Record]);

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
  /** The number of the latest turn, if that is known. */
  turns: z.number().optional(),
  offer: z.array(z.string()).optional(),
  repairs: z.array(routeRepairSchema).optional(),
  /** A Bloom filter of the ids of the requests that have ended. */
  ended: z.string(),
  /** The latest request, if clearing gave it up. No later record shows that it has ended. */
  abandoned: z.string().optional(),
  open: z.object({ request: requestRecord, effects: z.array(stepRecord) }).optional(),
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

const sessionLevelRecord = z.discriminatedUnion('type', [
  sessionRecord,
  requestRecord,
  checkpointRecord,
  outputRecord,
]);

export type StartRecord = z.output<typeof startRecord>;
export type ResultRecord = z.output<typeof resultRecord>;
export type Format1Record = z.output<typeof format1Record>;
/** One thing that a run did. Only `durable/` reads these. */
export type StepRecord = StartRecord | ResultRecord | z.output<typeof markRecord>;
/** One fact about a session. The first record of a journal is always `session`. */
export type JournalRecord = z.output<typeof sessionLevelRecord> | StepRecord | Format1Record;
export type RecordOf<Type extends JournalRecord['type']> = Extract<JournalRecord, { type: Type }>;

/** Reads one stored record. `where` names its place for an error. */
export function parseRecord(text: string, where: string): JournalRecord {
  const stored = parseStored(text, where);
  const isOfStep =
    isRecord(stored) && ('key' in stored || stored.type === 'resumed' || stored.type === 'parked');
  return parseOrThrow(
    isOfStep ? stepRecord : sessionLevelRecord,
    stored,
    'STORE_CORRUPT',
    `record at ${where}`,
  );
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
