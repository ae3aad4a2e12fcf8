import { expect, test } from 'vitest';
import { judge } from '../../scripts/chaos/verdict.js';

/** Lines of `kind value`, all about one piece of work. */
const story = (...lines) =>
  lines.map((line, at) => ({
    kind: line.split(' ')[0],
    value: line.split(' ')[1],
    id: 'x',
    by: 'node-1.1',
    at,
  }));

test.each([
  [[], ['accepted order', 'effect charge', 'effect ship', 'produced a', 'settled n', 'seen a', 'seen a']],
  [[], ['accepted square', 'produced a', 'produced b', 'settled b', 'seen b']],
  [[], ['accepted ship', 'effect ship', 'seen !OUTCOME_UNKNOWN']],
  [['lost'], ['accepted order', 'produced a']],
  [['lost'], ['accepted square', 'seen !TASK_NOT_FOUND']],
  [['ran twice'], ['accepted ship', 'effect ship', 'effect ship', 'produced a', 'seen a']],
  [['settled twice'], ['accepted square', 'produced a', 'produced b', 'settled a', 'settled b', 'seen a']],
  [['settled twice'], ['accepted order', 'produced a', 'produced b', 'seen a', 'seen b']],
  [['wrong outcome'], ['accepted square', 'produced a', 'produced b', 'settled b', 'seen a']],
  [['wrong outcome'], ['accepted square', 'seen !OUTCOME_UNKNOWN']],
  [['wrong outcome'], ['accepted to-cancel', 'produced a', 'seen a']],
  [['trouble'], ['trouble crashed']],
])('finds %j in %j', (rules, lines) => {
  expect(judge(story(...lines)).violations.map(({ rule }) => rule)).toEqual(rules);
});

test("a takeover lasts from the owner's fault until another node begins the run", () => {
  const verdict = judge([
    { kind: 'began', id: 'x', by: 'node-1.1', value: '', at: 0 },
    { kind: 'fault', id: 'node-1.1', by: 'driver', value: 'kill', at: 100 },
    { kind: 'fault', id: 'node-3.1', by: 'driver', value: 'pause', at: 5_000 },
    { kind: 'began', id: 'x', by: 'node-2.1', value: '', at: 9_100 },
  ]);
  expect(verdict).toMatchObject({ takeovers: 1, longestTakeoverMs: 9_000 });
});
