import { expect, test } from 'vitest';
import { runTrial, SIZES } from '../../scripts/chaos/trial.js';
import { scratchFolder } from '../support/folders.js';

const timeout = SIZES.short.limitMs + 30_000;
const shortTrial = (changes) => runTrial({ ...SIZES.short, seed: 1, folder: scratchFolder(), ...changes });

test('through every kind of fault, nothing is lost, settled twice or run twice', { timeout }, async () => {
  const verdict = await shortTrial({});
  expect(verdict.violations).toEqual([]);
  expect(verdict.runs).toBeGreaterThanOrEqual(SIZES.short.runs);
  expect(verdict.tasks).toBeGreaterThanOrEqual(SIZES.short.tasks);
  expect(verdict.takeovers).toBeGreaterThan(0);
  expect(Object.keys(verdict.faults).sort()).toEqual([
    'nats restart',
    'neuron drain',
    'neuron kill',
    'neuron pause',
    'node drain',
    'node freeze',
    'node kill',
    'node pause',
    'redis restart',
  ]);
});

test('without fencing the trial fails: a node that wakes runs a tool again', { timeout }, async () => {
  const { violations } = await shortTrial({
    runs: 2,
    tasks: 50,
    preload: [new URL('without-fencing.mjs', import.meta.url).href],
  });
  expect(violations).toContainEqual({
    rule: 'ran twice',
    id: 'frozen-1',
    detail: expect.stringMatching(/charge.*charge/),
  });
  expect(violations).toContainEqual(expect.objectContaining({ rule: 'settled twice', id: 'frozen-1' }));
});
