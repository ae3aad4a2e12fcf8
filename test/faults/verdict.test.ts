import { expect, test } from 'vitest';
import type { EntryKind } from '../../scripts/faults/ledger.js';
import { judge } from '../../scripts/faults/verdict.js';

/** The rules that are broken by lines of `kind id value`. */
function rulesBrokenBy(lines: string[], losesParty = false): string[] {
  const entries = lines.map((line) => {
    const [kind, id = '', ...value] = line.split(' ');
    return { kind: kind as EntryKind, id, value: value.join(' ') };
  });
  return judge(entries, losesParty).map(({ rule }) => rule);
}

test.each([
  [[], ['accepted r', 'effect r.1 charge', 'shown r.1 done', 'produced r x', 'seen r x', 'seen r x']],
  [[], ['approving r.1', 'effect r.1 refund']],
  [[], ['effect task', 'retrying task', 'effect task']],
  [[], ['stopping r', 'effect r.1 charge', 'stopped r', 'seen r !CANCELLED']],
  [['ran twice'], ['effect r.1 charge', 'effect r.1 charge']],
  [['ran twice'], ['effect task', 'retrying task', 'effect task', 'effect task']],
  [['ran unapproved'], ['approving r.1', 'effect r.2 refund']],
  [['ran after its end'], ['stopping r', 'stopped r', 'effect r.2 charge']],
  [['never ended'], ['accepted r', 'produced r x']],
  [['wrong outcome'], ['seen r !STORE_UNAVAILABLE']],
  [['wrong outcome'], ['stopping r', 'stopped r', 'produced r x', 'seen r x']],
  [['wrong outcome'], ['produced r x', 'produced r y', 'seen r x', 'seen r y']],
  [['wrong outcome'], ['shown r.1 done']],
  [['wrong outcome'], ['shown r.1 It failed.', 'effect r.1 ship']],
  [['needless unknown'], ['shown r.1 Its outcome is unknown.']],
  [['needless unknown'], ['seen task !OUTCOME_UNKNOWN']],
  [['address shown'], ['shown r.1 Redis at 127.0.0.1:6379 did not answer.']],
  [['broken promise'], ['broken session holds r']],
])('finds %j in %j', (rules, lines) => {
  expect(rulesBrokenBy(lines)).toEqual(rules);
});

test('an outcome may be unknown if a node or neuron was lost', () => {
  expect(rulesBrokenBy(['effect r.1 charge', 'shown r.1 Its outcome is unknown.'], true)).toEqual([]);
});
