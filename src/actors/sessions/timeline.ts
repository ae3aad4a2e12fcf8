/** What a run did and when, read from its journal, so it is there on any node and after any restart. */

import { requestsIn } from '../../context/open-request.js';
import { APPROVAL, MODEL, PLAN, ROUND, TIMED_OUT, TOOL } from '../../context/run-steps.js';
import type { Entry as Step, StepLog } from '../../durable/log.js';
import { isReal } from '../../plans/state.js';
import { PHASES } from '../../protocol/chunks.js';
import type { JournalRecord, RecordOf } from '../../protocol/journal.js';
import type { Plan } from '../../protocol/plan.js';
import type { TimelineEntry as Entry, Timeline } from '../../protocol/timeline.js';

/** The timeline of one request of a journal. */
export function timelineOf(records: readonly JournalRecord[]): Timeline {
  const [request] = requestsIn(records);
  if (!request) return { phases: [], entries: [] };
  const { open, end } = request;
  const entries = entriesOf(open.log).sort((a, b) => a.startedAt - b.startedAt);
  const timed = end ? timedPhases(end) : [];
  const earlier = entries.filter(
    ({ startedAt }) => startedAt < (timed[0]?.startedAt ?? Number.POSITIVE_INFINITY),
  );
  const plan = end?.phases ? end.plan : latestPlan(open.log);
  return { endedAt: end?.at, phases: [...phasesAround(earlier), ...timed], entries, plan };
}

function timedPhases({ at, phases = [] }: RecordOf<'output'>): Timeline['phases'] {
  return phases.map(([phase, ago, durationMs]) => ({ phase, startedAt: at - ago, durationMs }));
}

/** The plan that was last adopted, changed or shown, unless the run has none but to answer. */
function latestPlan(log: StepLog): Plan | undefined {
  const shown = log.all(APPROVAL).map(({ position, start }) => ({
    position,
    plan: start?.input.type === 'plan-preview' && start.input.plan,
  }));
  const chosen = [...log.all(PLAN), ...log.all(ROUND)].map(({ position, result }) => ({
    position,
    plan: result?.value?.plan,
  }));
  const plan = [...shown, ...chosen]
    .sort((a, b) => a.position - b.position)
    .flatMap(({ plan }) => plan || [])
    .at(-1);
  return plan && isReal(plan) ? plan : undefined;
}

type Placed = Entry & { position: number };

function entriesOf(log: StepLog): Entry[] {
  const modelCalls = log.all(MODEL).map((step): Placed => {
    const { value: reply, error } = step.result ?? {};
    const outcome = reply
      ? { ...reply.message.origin, usage: reply.usage, finishReason: reply.finishReason }
      : { errorCode: error?.code };
    return { type: 'model-call', ...placeOf(step), ...outcome };
  });
  const questions = log.all(APPROVAL).flatMap((step): Placed | [] => {
    const { start, result } = step;
    if (!start) return [];
    const times = { startedAt: start.at, durationMs: Math.max(0, (result?.at ?? 0) - start.at) };
    const { approved, by } = result?.value ?? TIMED_OUT;
    return { type: 'approval', ...placeOf(step), ...times, ...(result && { approved, by }) };
  });
  const toolCalls = log.all(TOOL).map((step): Placed => {
    const { identity, start, result } = step;
    const error = result?.value?.error ?? result?.error;
    const outcome = result && {
      callId: result.value?.message.callId ?? start?.input.callId,
      success: !error,
      errorCode: error?.code,
    };
    return { type: 'tool-call', ...placeOf(step), tool: identity.name ?? '', ...outcome };
  });
  const resumes = log.resumedAt.map(
    (startedAt, index): Entry => ({
      type: 'resumed',
      key: `${index}`,
      phase: 'execution',
      startedAt,
      durationMs: 0,
    }),
  );
  // Entries of one millisecond keep the order of their records.
  const all = [...modelCalls, ...questions, ...toolCalls].sort((a, b) => a.position - b.position);
  return [...all.map(({ position: _, ...entry }) => entry), ...resumes];
}

function placeOf({ key, position, labels, within, start, result }: Step<unknown, unknown>) {
  return {
    key,
    position,
    phase: PHASES.find((phase) => phase === labels.phase) ?? 'execution',
    stepId: labels.stepId,
    parentKey: within,
    startedAt: result ? result.at - result.durationMs : (start?.at ?? 0),
    durationMs: result?.durationMs ?? 0,
  };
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
