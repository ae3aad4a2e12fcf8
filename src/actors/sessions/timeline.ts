/** What a run did and when, read from its journal, so it is there on any node and after any restart. */
import { OpenRequest } from '../../context/conversation.js';
import { isModelFailure } from '../../phases/run/failures.js';
import type { Phase } from '../../protocol/chunks.js';
import type { EffectRecord, JournalRecord, RecordOf } from '../../protocol/journal.js';
import type { Plan } from '../../protocol/plan.js';
import type { TimelineEntry as Entry, Timeline } from '../../protocol/timeline.js';

const PHASE_OF_THREAD: [RegExp, Phase][] = [
  [/^intent\b/, 'intent'],
  [/^planner\d/, 'planning'],
  [/^review\d/, 'graph-check'],
  [/^judge\d/, 'validation'],
];

/** The timeline of one request of a journal. */
export function timelineOf(records: readonly JournalRecord[]): Timeline {
  let run: OpenRequest | undefined;
  let end: RecordOf<'output'> | undefined;
  for (const record of records) {
    if (record.type === 'request') run = new OpenRequest(record);
    else if (record.type === 'output') end = record;
    else if ('key' in record) run?.add(record);
  }
  if (!run) return { phases: [], entries: [] };
  const entries = entriesOf(run).sort((a, b) => a.startedAt - b.startedAt);
  const timed = end ? timedPhases(end) : [];
  const earlier = entries.filter(
    ({ startedAt }) => startedAt < (timed[0]?.startedAt ?? Number.POSITIVE_INFINITY),
  );
  const plan = end?.phases ? end.plan : run.effects.flatMap(planIn).at(-1);
  return { endedAt: end?.at, phases: [...phasesAround(earlier), ...timed], entries, plan };
}

function timedPhases({ at, phases = [] }: RecordOf<'output'>): Timeline['phases'] {
  return phases.map(([phase, ago, durationMs]) => ({ phase, startedAt: at - ago, durationMs }));
}

function planIn(record: EffectRecord): Plan | [] {
  if (record.type !== 'question') return [];
  return record.chunk.type === 'plan-preview' ? record.chunk.plan : (record.plan ?? []);
}

function entriesOf(run: OpenRequest): Entry[] {
  return run.effects.flatMap((record): Entry[] => {
    const { key, at } = record;
    const between = (startedAt: number, endedAt = startedAt) => ({
      ...placeOf(key),
      startedAt,
      durationMs: Math.max(0, endedAt - startedAt),
    });
    switch (record.type) {
      case 'reply': {
        const { message, usage, finishReason } = record.reply;
        const times = between(at - (record.durationMs ?? 0), at);
        return [{ type: 'model-call', ...times, ...message.origin, usage, finishReason }];
      }
      case 'tool-start':
        return run.find('tool-result', key) ? [] : [{ type: 'tool-call', ...between(at), tool: record.tool }];
      case 'tool-result': {
        const { message, error, durationMs } = record;
        if (isModelFailure(record))
          return [
            {
              type: 'model-call',
              ...between(at - durationMs, at),
              ...placeOf(message.callId),
              errorCode: error?.code,
            },
          ];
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
  const stepId = /^(?:agent:)*plan\d+:([\w-]+)/.exec(key)?.[1];
  return { key, phase, stepId, parentKey: /^agent:(.+\/(?:call|\d+\/\d+))\/\d+(?:\/\d+)?$/.exec(key)?.[1] };
}

/** The phases' own times are stored only with the output. Without them, a phase spans its entries. */
function phasesAround(entries: Entry[]): Timeline['phases'] {
  const phases: Timeline['phases'] = [];
  for (const { type, phase, startedAt, durationMs } of entries) {
    if (type === 'resumed') continue;
    const last = phases.at(-1);
    if (last?.phase !== phase) phases.push({ phase, startedAt, durationMs });
    else last.durationMs = Math.max(last.durationMs, startedAt + durationMs - last.startedAt);
  }
  return phases;
}
