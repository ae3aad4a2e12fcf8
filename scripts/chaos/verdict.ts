import type { Entry } from './ledger.js';
import { TAKEOVER_LIMIT_MS } from './limits.js';
import type { Work } from './orders.js';
import { Timeline } from './timeline.js';

export interface Violation {
  rule:
    | 'lost'
    | 'settled twice'
    | 'ran twice'
    | 'wrong outcome'
    | 'needlessly unknown'
    | 'cancel undone'
    | 'slow takeover'
    | 'trouble';
  id: string;
  detail: string;
}

export interface Verdict {
  runs: number;
  tasks: number;
  /** Non-idempotent calls that started. */
  effects: number;
  /** Non-idempotent tasks that lost their one attempt, and said so. */
  unknownOutcomes: number;
  /** Cancels that said true. */
  cancels: number;
  /** How often each fault was dealt, as in `node kill`. */
  faults: Record<string, number>;
  takeovers: number;
  longestTakeoverMs: number;
  violations: Violation[];
}

/** The error that each kind of work may end with, and whether it may have a result instead. */
const ENDINGS = new Map<string, { isRun: boolean; error?: string; result: boolean }>(
  Object.entries({
    order: { isRun: true, result: true },
    'to-race': { isRun: true, error: '!CANCELLED', result: true },
    'to-cancel': { isRun: true, error: '!CANCELLED', result: false },
    'to-replace': { isRun: true, error: '!SUPERSEDED', result: false },
    square: { isRun: false, result: true },
    ship: { isRun: false, error: '!OUTCOME_UNKNOWN', result: true },
  } satisfies Record<Work, unknown>),
);

/** Judges a trial from its ledger alone. `entries` are in the order of their times. */
export function judge(entries: Entry[]): Verdict {
  const stories = new Map<string, Entry[]>();
  for (const entry of entries) {
    const story = stories.get(entry.id);
    if (story) story.push(entry);
    else stories.set(entry.id, [entry]);
  }
  const faults: Verdict['faults'] = {};
  const timeline = new Timeline(entries);
  for (const { id, what } of timeline.faults) {
    const label = `${id.split('-')[0]} ${what}`;
    faults[label] = (faults[label] ?? 0) + 1;
  }
  const all = [...stories.values()];
  const accepted = all.flatMap((story) => endingOf(story) ?? []);
  const takeovers = all.flatMap((story) => timeline.takeoversIn(story));
  return {
    runs: accepted.filter(({ isRun }) => isRun).length,
    tasks: accepted.filter(({ isRun }) => !isRun).length,
    effects: entries.filter(({ kind }) => kind === 'effect').length,
    unknownOutcomes: all.filter((story) => story.some(saysUnknown)).length,
    cancels: entries.filter(({ kind }) => kind === 'cancelled').length,
    faults,
    takeovers: takeovers.length,
    longestTakeoverMs: takeovers.reduce((a, b) => Math.max(a, b), 0),
    violations: [...stories].flatMap(([id, story]) => [
      ...violationsIn(id, story),
      ...needlessDoubtIn(id, story, timeline),
      ...undoneCancelIn(id, story),
      ...slowTakeoversIn(id, story, timeline),
    ]),
  };
}

function valuesOf(story: Entry[], wanted: Entry['kind']): string[] {
  return story.filter(({ kind }) => kind === wanted).map(({ value }) => value);
}

function saysUnknown({ kind, value }: Entry): boolean {
  return kind === 'doubted' || (kind === 'seen' && value === '!OUTCOME_UNKNOWN');
}

function endingOf(story: Entry[]) {
  return ENDINGS.get(valuesOf(story, 'accepted')[0] ?? '');
}

function* violationsIn(id: string, story: Entry[]): Iterable<Violation> {
  for (const detail of valuesOf(story, 'trouble')) yield { rule: 'trouble', id, detail };

  const effects = valuesOf(story, 'effect');
  if (new Set(effects).size < effects.length) yield { rule: 'ran twice', id, detail: effects.join(', ') };

  const settled = valuesOf(story, 'settled');
  const seen = [...new Set(valuesOf(story, 'seen'))];
  if (settled.length > 1) yield { rule: 'settled twice', id, detail: `by ${settled.join(' and ')}` };
  else if (seen.length > 1) yield { rule: 'settled twice', id, detail: `as ${seen.join(' and ')}` };

  const ending = endingOf(story);
  if (ending && seen.length === 0) yield { rule: 'lost', id, detail: 'accepted, and never ended' };
  // A task's result must be that of the attempt which was told that it counts.
  const results = valuesOf(story, !ending?.isRun && settled.length > 0 ? 'settled' : 'produced');
  const changedTools = new Set(valuesOf(story, 'began')).size > 1;
  for (const outcome of seen) {
    if (outcome === '!REPLAY_DIVERGED' && changedTools && ending?.result) continue;
    if (outcome === ending?.error || (ending?.result && results.includes(outcome))) continue;
    yield { rule: outcome.endsWith('NOT_FOUND') ? 'lost' : 'wrong outcome', id, detail: outcome };
  }
}

/** An outcome may be unknown only if the attempt can have lost its neuron or its node. */
function* needlessDoubtIn(id: string, story: Entry[], timeline: Timeline): Iterable<Violation> {
  const doubt = story.find(saysUnknown);
  if (!doubt) return;
  const start = story.find(({ kind, value }) => kind === 'effect' && value === 'ship');
  const from = Math.min((start ?? story[0] ?? doubt).at, doubt.at);
  if (timeline.harmedProcess(from, doubt.at, start?.by)) return;
  const attempt = start ? `it ran on ${start.by}` : 'it never ran';
  yield { rule: 'needlessly unknown', id, detail: `${attempt}, and at most a server was away` };
}

/** A task that is on its way to a neuron may still start, so only the node's own tool counts as going on. */
function* undoneCancelIn(id: string, story: Entry[]): Iterable<Violation> {
  const cancel = story.find(({ kind }) => kind === 'cancelled');
  if (!cancel) return;
  const breach = story.find(({ kind, value, at }) => {
    if (kind === 'seen') return value !== '!CANCELLED';
    return at > cancel.at && (kind === 'began' || (kind === 'effect' && value === 'charge'));
  });
  if (breach) yield { rule: 'cancel undone', id, detail: `${breach.kind} ${breach.value} by ${breach.by}` };
}

function slowTakeoversIn(id: string, story: Entry[], timeline: Timeline): Violation[] {
  return timeline
    .takeoversIn(story)
    .filter((ms) => ms > TAKEOVER_LIMIT_MS)
    .map((ms) => ({ rule: 'slow takeover', id, detail: `${ms} ms` }));
}
