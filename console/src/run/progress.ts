/** Where a run is and has been: from its live chunks while it goes, and from its stored turn afterwards. */
import type { StreamChunk } from '../../../src/protocol/chunks.js';
import type { Plan } from '../../../src/protocol/plan.js';
import type { Turn } from './use-turn.js';

export type StepState = 'pending' | 'running' | 'waiting' | 'completed' | 'failed' | 'skipped';
export type ShownStep = Plan['steps'][number] & { state: StepState; reason?: string };

export function outputOf(turn: Turn | undefined, chunks: readonly StreamChunk[]): Turn['output'] {
  return turn?.output ?? chunks.findLast((chunk) => chunk.type === 'done')?.output;
}

/** The pipeline's states in the order that the run entered them. The last is the active one. */
export function pathOf(turn: Turn | undefined, chunks: readonly StreamChunk[]): string[] {
  const isLive = !turn?.output && chunks.some(({ type }) => type === 'phase-enter');
  const path = isLive ? chunks.flatMap(stateAt) : spansOf(turn).map(({ state }) => state);
  return outputOf(turn, chunks) ? [...path, 'done'] : path;
}

function stateAt(chunk: StreamChunk): string | [] {
  if (chunk.type === 'phase-enter') return chunk.phase;
  return chunk.type === 'plan-preview' && chunk.id !== undefined ? 'review' : [];
}

export type Entry = Turn['timeline']['entries'][number];

/** One stay in a state, with what was done there. */
export interface Span {
  state: string;
  startedAt: number;
  durationMs: number;
  entries: Entry[];
}

/** The stored phases, each with its entries. The wait for a plan's review lies between two, as a span of its own. */
export function spansOf(turn: Turn | undefined): Span[] {
  const { phases = [], entries = [] } = turn?.timeline ?? {};
  const spans = phases.map(({ phase, ...times }): Span => ({ state: phase, ...times, entries: [] }));
  for (const entry of entries) {
    const { type, phase, startedAt, durationMs } = entry;
    const begun = spans.filter((span) => span.startedAt <= startedAt);
    const span = begun.findLast(({ state }) => state === phase) ?? begun.at(-1) ?? spans[0];
    if (span && type === 'approval' && phase === 'graph-check') {
      span.durationMs = Math.min(span.durationMs, startedAt - span.startedAt);
      spans.splice(spans.indexOf(span) + 1, 0, { state: 'review', startedAt, durationMs, entries: [entry] });
    } else span?.entries.push(entry);
  }
  return spans;
}

/** The spans of a run under way. The journal may have neither its active state nor its open calls yet. */
export function withPresent(spans: Span[], state: string, chunks: readonly StreamChunk[]): Span[] {
  const last = spans.at(-1);
  const now = { startedAt: last ? last.startedAt + last.durationMs : 0, durationMs: 0 };
  const open = new Map<string, Entry & { type: 'tool-call' }>();
  for (const chunk of chunks) {
    if (chunk.type === 'phase-enter') open.clear();
    if (chunk.type === 'tool-call-end') open.delete(chunk.callId);
    if (chunk.type !== 'tool-call-start') continue;
    const { callId: key, tool, stepId } = chunk;
    open.set(key, { type: 'tool-call', phase: 'execution', key, tool, stepId, ...now });
  }
  const present = last?.state === state ? last : { state, ...now, entries: [] };
  const stored = present.entries
    .filter((entry) => entry.type === 'tool-call')
    .filter(({ success }) => success === undefined);
  const unstored = [...open.values()].filter(
    (call) => !stored.some(({ tool, stepId }) => tool === call.tool && stepId === call.stepId),
  );
  return [
    ...spans.filter((span) => span !== present),
    { ...present, entries: [...present.entries, ...unstored] },
  ];
}

/** The steps of the latest plan. None if the run is not planned. */
export function stepsOf(turn: Turn | undefined, chunks: readonly StreamChunk[]): ShownStep[] {
  const preview = chunks.findLast((chunk) => chunk.type === 'plan-preview');
  const stored = turn?.timeline.plan;
  const plan = turn?.output ? stored : (preview?.plan ?? stored);
  const output = outputOf(turn, chunks);
  const states = preview ? liveStates(chunks.slice(chunks.lastIndexOf(preview))) : storedStates(turn, plan);
  for (const asked of turn?.approvals ?? [])
    if (asked.stepId && (!preview || states.get(asked.stepId) === 'running'))
      states.set(asked.stepId, 'waiting');
  return (plan?.steps ?? []).map((step, index) => {
    if (!output) return { ...step, state: states.get(step.id) ?? 'pending' };
    const ended = output.steps[index];
    return { ...step, state: ended?.status ?? 'skipped', reason: ended?.reason };
  });
}

function liveStates(chunks: readonly StreamChunk[]): Map<string, StepState> {
  const states = new Map<string, StepState>();
  for (const chunk of chunks) {
    if (chunk.type === 'step-start') states.set(chunk.stepId, 'running');
    if (chunk.type === 'step-end') states.set(chunk.stepId, chunk.success ? 'completed' : 'failed');
  }
  return states;
}

/** For a run that waits in the journal alone, and so has no chunks. A new plan may reuse an old one's ids. */
function storedStates(turn: Turn | undefined, plan: Plan | undefined): Map<string, StepState> {
  const states = new Map<string, StepState>();
  for (const entry of turn?.timeline.entries ?? []) {
    if (entry.phase === 'planning') states.clear();
    const step = plan?.steps.find(({ id }) => id === entry.stepId);
    if (!step) continue;
    if (entry.parentKey || entry.type === 'approval' || entry.type === 'resumed')
      states.set(step.id, 'running');
    else if (entry.type === 'tool-call' && entry.success === undefined) states.set(step.id, 'running');
    else states.set(step.id, entry.errorCode ? 'failed' : 'completed');
  }
  return states;
}
