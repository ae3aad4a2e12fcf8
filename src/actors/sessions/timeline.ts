/** What a run did and when, worked out from its journal, so it is there on any node and after any restart. */
import { z } from 'zod';
import { OpenRequest } from '../../context/conversation.js';
import { PHASES, type Phase } from '../../protocol/chunks.js';
import type { Config } from '../../protocol/config.js';
import type { EffectRecord, JournalRecord } from '../../protocol/journal.js';
import { modelReplySchema, usageSchema } from '../../protocol/model.js';
import type { EngineOutput } from '../../protocol/output.js';
import { type Plan, planSchema } from '../../protocol/plan.js';
import { planOf } from './journalled-plan.js';

const span = { phase: z.enum(PHASES), startedAt: z.number(), durationMs: z.number() };
const place = { ...span, key: z.string(), stepId: z.string().optional(), parentKey: z.string().optional() };

const entrySchema = z.discriminatedUnion('type', [
  z.object({
    type: z.literal('model-call'),
    ...place,
    provider: z.string().optional(),
    model: z.string().optional(),
    usage: usageSchema,
    finishReason: modelReplySchema.shape.finishReason,
  }),
  z.object({
    type: z.literal('tool-call'),
    ...place,
    tool: z.string(),
    callId: z.string().optional(),
    /** Absent while it runs, and if it was interrupted. */
    success: z.boolean().optional(),
    errorCode: z.string().optional(),
  }),
  z.object({ type: z.literal('approval'), ...place, approved: z.boolean().optional() }),
  z.object({ type: z.literal('resumed'), ...place }),
]);

export const timelineSchema = z.object({
  endedAt: z.number().optional(),
  /** Those in which the run called a model or a tool, or waited for a person. */
  phases: z.array(z.object(span)),
  entries: z.array(entrySchema),
  plan: planSchema.optional(),
});

/** Times are milliseconds since the epoch. */
export type Timeline = z.output<typeof timelineSchema>;
type Entry = z.output<typeof entrySchema>;

const PHASE_OF_THREAD: [RegExp, Phase][] = [
  [/^intent\b/, 'intent'],
  [/^planner\d/, 'planning'],
  [/^review\d/, 'graph-check'],
  [/^judge\d/, 'validation'],
];

/** The timeline of one request of a journal. */
export function timelineOf(records: readonly JournalRecord[], config: Config): Timeline {
  let run: OpenRequest | undefined;
  let end: { at: number; output: EngineOutput } | undefined;
  for (const record of records) {
    if (record.type === 'request') run = new OpenRequest(record);
    else if (record.type === 'output') end = record;
    else if ('key' in record) run?.add(record);
  }
  const plan = run && planOf(run, end?.output, config.planning);
  const entries = run ? entriesOf(run, plan).sort((a, b) => a.startedAt - b.startedAt) : [];
  return { endedAt: end?.at, phases: phasesOf(entries), entries, plan };
}

function entriesOf(run: OpenRequest, plan: Plan | undefined): Entry[] {
  return run.effects.flatMap((record, index): Entry[] => {
    const { key, at } = record;
    const between = (startedAt: number, endedAt = startedAt) => ({
      ...placeOf(key),
      startedAt,
      durationMs: Math.max(0, endedAt - startedAt),
    });
    switch (record.type) {
      case 'reply': {
        const { message, usage, finishReason } = record.reply;
        const before = run.effects.findLast((other, i) => i < index && hadToWait(key, other, plan));
        const times = between((before ?? run.request).at, at);
        return [{ type: 'model-call', ...times, ...message.origin, usage, finishReason }];
      }
      case 'tool-start':
        return run.find('tool-result', key) ? [] : [{ type: 'tool-call', ...between(at), tool: record.tool }];
      case 'tool-result': {
        const { message, error, durationMs } = record;
        const outcome = { callId: message.callId, success: !error, errorCode: error?.code };
        return [{ type: 'tool-call', ...between(at - durationMs, at), tool: message.name, ...outcome }];
      }
      case 'question': {
        const answer = run.find('approval', key);
        return [{ type: 'approval', ...between(at, answer?.at), approved: answer?.approved }];
      }
      case 'resumed':
        return [{ type: 'resumed', ...between(at) }];
      default:
        return [];
    }
  });
}

/** A sub-agent's keys are `agent:<the key of the call to it>/<turn>`, and a step's begin `plan<round>:<id>`. */
function placeOf(key: string): { key: string; phase: Phase; stepId?: string; parentKey?: string } {
  const phase = PHASE_OF_THREAD.find(([thread]) => thread.test(key))?.[1] ?? 'execution';
  const stepId = /^plan\d+:([\w-]+)/.exec(pathOf(key))?.[1];
  return { key, phase, stepId, parentKey: /^agent:(.+\/(?:call|\d+\/\d+))\/\d+(?:\/\d+)?$/.exec(key)?.[1] };
}

function pathOf(key: string): string {
  return `${key.replace(/^(agent:)+/, '')}/`;
}

/** The journal has only the end of a model call. It began with the last record that did not run beside it. */
function hadToWait(key: string, other: EffectRecord, plan: Plan | undefined): boolean {
  const [own, others] = [placeOf(key), placeOf(other.key)];
  if (other.type === 'resumed') return true;
  if (own.stepId !== undefined && others.stepId !== undefined && own.stepId !== others.stepId)
    return plan?.steps.find(({ id }) => id === own.stepId)?.dependsOn.includes(others.stepId) ?? true;
  if (own.parentKey === undefined) return true;
  const [call, path] = [pathOf(own.parentKey), pathOf(other.key)];
  return path.startsWith(call) || call.startsWith(path) || path.split('/')[0] !== call.split('/')[0];
}

function phasesOf(entries: Entry[]): Timeline['phases'] {
  const phases: Timeline['phases'] = [];
  for (const { type, phase, startedAt, durationMs } of entries) {
    if (type === 'resumed') continue;
    const last = phases.at(-1);
    if (last?.phase !== phase) phases.push({ phase, startedAt, durationMs });
    else last.durationMs = Math.max(last.durationMs, startedAt + durationMs - last.startedAt);
  }
  return phases;
}
