import type { Entry } from './ledger.js';
import type { Work } from './orders.js';

export interface Violation {
  rule: 'lost' | 'settled twice' | 'ran twice' | 'wrong outcome' | 'trouble';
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
  const dealt = entries.filter(({ kind }) => kind === 'fault');
  for (const { id, value } of dealt) {
    const label = `${id.split('-')[0]} ${value}`;
    faults[label] = (faults[label] ?? 0) + 1;
  }
  const all = [...stories.values()];
  const accepted = all.flatMap((story) => endingOf(story) ?? []);
  const takeovers = all.flatMap((story) => takeoversIn(story, dealt));
  return {
    runs: accepted.filter(({ isRun }) => isRun).length,
    tasks: accepted.filter(({ isRun }) => !isRun).length,
    effects: entries.filter(({ kind }) => kind === 'effect').length,
    unknownOutcomes: all.filter((story) => valuesOf(story, 'seen').includes('!OUTCOME_UNKNOWN')).length,
    faults,
    takeovers: takeovers.length,
    longestTakeoverMs: takeovers.reduce((a, b) => Math.max(a, b), 0),
    violations: [...stories].flatMap(([id, story]) => [...violationsIn(id, story)]),
  };
}

function valuesOf(story: Entry[], wanted: Entry['kind']): string[] {
  return story.filter(({ kind }) => kind === wanted).map(({ value }) => value);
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
  for (const outcome of seen) {
    if (outcome === ending?.error || (ending?.result && results.includes(outcome))) continue;
    yield { rule: outcome.endsWith('NOT_FOUND') ? 'lost' : 'wrong outcome', id, detail: outcome };
  }
}

/** For each move of a run to another process, the time since the last fault of the one that had it. */
function takeoversIn(story: Entry[], faults: Entry[]): number[] {
  const starts = story.filter(({ kind }) => kind === 'began');
  return starts.flatMap(({ by, at }, index) => {
    const before = starts[index - 1];
    if (!before || before.by === by) return [];
    const fault = faults.findLast((candidate) => candidate.id === before.by && candidate.at <= at);
    return fault ? at - fault.at : [];
  });
}
