import { describe, expect, test } from 'vitest';
import { Timeline } from '../../scripts/chaos/timeline.js';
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
  [[], ['accepted to-race', 'effect charge', 'cancelled', 'effect ship', 'seen !CANCELLED']],
  [[], ['accepted to-race', 'produced a', 'seen a']],
  [[], ['accepted order', 'began first', 'began renamed', 'seen !REPLAY_DIVERGED']],
  [['wrong outcome'], ['accepted order', 'began first', 'began first', 'seen !REPLAY_DIVERGED']],
  [['cancel undone'], ['accepted to-race', 'produced a', 'cancelled', 'seen a']],
  [['cancel undone'], ['accepted to-race', 'cancelled', 'effect charge', 'seen !CANCELLED']],
  [['cancel undone'], ['accepted to-cancel', 'cancelled', 'began first', 'seen !CANCELLED']],
  [['lost'], ['accepted order', 'produced a']],
  [['lost'], ['accepted square', 'seen !TASK_NOT_FOUND']],
  [['ran twice'], ['accepted ship', 'effect ship', 'effect ship', 'produced a', 'seen a']],
  [['settled twice'], ['accepted square', 'produced a', 'produced b', 'settled a', 'settled b', 'seen a']],
  [['settled twice'], ['accepted order', 'produced a', 'produced b', 'seen a', 'seen b']],
  [['wrong outcome'], ['accepted square', 'produced a', 'produced b', 'settled b', 'seen a']],
  [
    ['wrong outcome', 'needlessly unknown'],
    ['accepted square', 'seen !OUTCOME_UNKNOWN'],
  ],
  [['wrong outcome'], ['accepted to-cancel', 'produced a', 'seen a']],
  [['trouble'], ['trouble crashed']],
])('finds %j in %j', (rules, lines) => {
  expect(judge(story(...lines)).violations.map(({ rule }) => rule)).toEqual(rules);
});

const entry = (kind, value, by, second) => ({ kind, id: 'x', value, by, at: second * 1_000 });
const began = (by, second) => entry('began', 'first', by, second);
const fault = (id, what, from, to) => [
  { ...entry('fault', what, 'driver', from), id },
  { ...entry('healed', what, 'driver', to), id },
];
const judgeAll = (...entries) => judge(entries.flat().sort((a, b) => a.at - b.at));
const rulesOf = ({ violations }) => violations.map(({ rule }) => rule);

describe('a task whose outcome is unknown', () => {
  const accepted = entry('accepted', 'ship', 'node-1.1', 10);
  const started = entry('effect', 'ship', 'neuron-1.1', 20);
  const unknown = entry('seen', '!OUTCOME_UNKNOWN', 'node-1.1', 24);

  test.each([
    ['its neuron was killed', fault('neuron-1.1', 'kill', 21, 22)],
    ['a node was paused', fault('node-2.1', 'pause', 15, 30)],
    ['a node was cut off', fault('node-2.1', 'nats partition', 20, 23)],
    ['a node was killed less than a lease before', fault('node-2.1', 'kill', 17, 18)],
  ])('is excused if %s', (_, faults) => {
    expect(judgeAll(accepted, started, unknown, faults)).toMatchObject({
      unknownOutcomes: 1,
      violations: [],
    });
  });

  test.each([
    ['nothing happened', []],
    ['NATS restarted', fault('nats', 'restart', 20, 21)],
    ['Redis was full', fault('redis', 'full', 19, 23)],
    ['another neuron was killed', fault('neuron-2.1', 'kill', 21, 22)],
    ['a node was killed long before it started', fault('node-2.1', 'kill', 11, 12)],
    ['a node was killed afterwards', fault('node-2.1', 'kill', 25, 26)],
  ])('is a violation if %s', (_, faults) => {
    expect(rulesOf(judgeAll(accepted, started, unknown, faults))).toEqual(['needlessly unknown']);
  });

  test('that never ran is excused by any neuron, and by no server', () => {
    expect(rulesOf(judgeAll(accepted, unknown, fault('neuron-2.1', 'kill', 11, 12)))).toEqual([]);
    expect(rulesOf(judgeAll(accepted, unknown, fault('nats', 'stall', 11, 12)))).toEqual([
      'needlessly unknown',
    ]);
  });

  test('is found inside a run too', () => {
    const doubted = entry('doubted', '', 'node-1.1', 24);
    expect(rulesOf(judgeAll(started, doubted))).toEqual(['needlessly unknown']);
  });
});

describe('a takeover at second 50 of a run that began at second 30', () => {
  const move = [began('node-1.1', 30), began('node-2.1', 50)];
  const worked = entry('effect', 'charge', 'node-1.1', 44);
  const killed = fault('node-1.1', 'kill', 41, 42);

  test.each([
    ["counts from its owner's fault", 9, [killed, fault('node-3.1', 'pause', 45, 46)]],
    ['does not count from a fault that the owner survived', 9, [fault('node-1.1', 'pause', 32, 34), killed]],
    ['does not count from a fault before the run', 6, [fault('node-1.1', 'pause', 1, 5), worked]],
    ['counts from the cut, though the owner went on', 10, [fault('node-1.1', 'redis stall', 40, 55), worked]],
    [
      'counts from the first of two faults that overlap',
      12,
      [fault('node-1.1', 'redis stall', 38, 55), fault('node-1.1', 'nats stall', 45, 46)],
    ],
    ['counts from the start of the run at the earliest', 20, [fault('node-1.1', 'nats stall', 1, 55)]],
    ["counts from a server's fault if the owner had none", 4, [fault('redis', 'full', 46, 48)]],
    [
      'leaves out the time in which Redis was away',
      6,
      [killed, fault('redis', 'restart', 39, 42), fault('redis', 'stall', 45, 47)],
    ],
    ['keeps the time in which NATS was away', 9, [killed, fault('nats', 'restart', 45, 47)]],
  ])('%s', (_, seconds, entries) => {
    expect(judgeAll(move, ...entries)).toMatchObject({ takeovers: 1, longestTakeoverMs: seconds * 1_000 });
  });

  const early = fault('node-1.1', 'kill', 31, 32);
  const claim = entry('claimed', 'node-3.1', 'driver', 40);

  test('is two if another node claimed the session and was harmed before it began the run', () => {
    const verdict = judgeAll(move, early, claim, fault('node-3.1', 'kill', 40.5, 42));
    expect(verdict).toMatchObject({ takeovers: 2, longestTakeoverMs: 9_500 });
  });

  test('is two if the next owner was paused between its claim and its start', () => {
    const verdict = judgeAll(
      move,
      early,
      { ...claim, value: 'node-2.1' },
      fault('node-2.1', 'pause', 40.5, 49),
    );
    expect(verdict).toMatchObject({ takeovers: 2, longestTakeoverMs: 9_500 });
  });

  test('is one if the node that claimed the session was not harmed', () => {
    expect(judgeAll(move, early, claim)).toMatchObject({ takeovers: 1, longestTakeoverMs: 19_000 });
  });

  test('is none if the request had never been stored, unless the run had done something', () => {
    const again = entry('new', '', 'node-2.1', 50);
    const story = [began('node-1.1', 30), again, began('node-2.1', 50)];
    const takeoversIn = (...more) => new Timeline(early).takeoversIn([...more, ...story]);
    expect(takeoversIn()).toEqual([]);
    expect(takeoversIn(entry('accepted', 'order', 'node-1.1', 30.5))).toEqual([19_000]);
  });

  test('is a violation above 15 s', () => {
    const afterKillAt = (second) => rulesOf(judgeAll(move, fault('node-1.1', 'kill', second, second + 1)));
    expect(afterKillAt(35)).toEqual([]);
    expect(afterKillAt(34.9)).toEqual(['slow takeover']);
  });
});
