import type { Entry, EntryKind } from './ledger.js';

export interface Violation {
  rule:
    | 'ran twice'
    | 'ran unapproved'
    | 'ran after its end'
    | 'never ended'
    | 'wrong outcome'
    | 'needless unknown'
    | 'address shown'
    | 'broken promise';
  detail: string;
}

const UNKNOWN = /OUTCOME_UNKNOWN|outcome (is )?unknown/i;
const ADDRESS = /127\.0\.0\.1|(redis|nats):\/\//;
const STOPPED = /^!(CANCELLED|SUPERSEDED)\b/;

/** Checks the guarantees. An outcome may be unknown only if the fault `losesParty`. */
export function judge(entries: Pick<Entry, 'kind' | 'id' | 'value'>[], losesParty: boolean): Violation[] {
  const violations: Violation[] = [];
  for (const [index, { kind, id, value }] of entries.entries()) {
    const report = (rule: Violation['rule']) => violations.push({ rule, detail: `${id} ${value}`.trim() });
    const before = (wanted: EntryKind, of = id) =>
      entries.slice(0, index).filter((entry) => entry.kind === wanted && entry.id === of);
    const [request = ''] = id.split('.');

    if (kind === 'broken') report('broken promise');
    if (kind === 'accepted' && !entries.some((entry) => entry.kind === 'seen' && entry.id === id))
      report('never ended');
    if (kind === 'effect') {
      if (before('effect').length > before('retrying').length) report('ran twice');
      if (value === 'refund' && before('approving').length === 0) report('ran unapproved');
      if (before('stopped', request).length > 0) report('ran after its end');
    }
    if (kind === 'shown') {
      if (ADDRESS.test(value)) report('address shown');
      if (value === 'done' && before('effect').length === 0) report('wrong outcome');
    }
    if ((kind === 'shown' || kind === 'seen') && UNKNOWN.test(value)) {
      if (!losesParty) report('needless unknown');
    } else if (kind === 'shown') {
      // Any other error tells the model that the action did not happen.
      const hasRun = entries.some((entry) => entry.kind === 'effect' && entry.id === id);
      if (value !== 'done' && hasRun && before('stopping', request).length === 0) report('wrong outcome');
    } else if (kind === 'seen' && value !== 'deleted') {
      const isRight =
        before('stopping').length > 0
          ? STOPPED.test(value)
          : before('produced').some((entry) => value.includes(entry.value));
      if (!isRight || before('seen').some((entry) => entry.value !== value)) report('wrong outcome');
    }
  }
  return violations;
}
