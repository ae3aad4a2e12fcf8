import { expect, test } from 'vitest';
import { LINK_FAULTS } from '../../scripts/chaos/link.js';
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
  const ofLinks = ['nats', 'redis'].flatMap((server) =>
    LINK_FAULTS.map((fault) => `node ${server} ${fault}`),
  );
  expect(Object.keys(verdict.faults).sort()).toEqual(
    [
      ...['nats restart', 'nats stall', 'redis full', 'redis restart', 'redis stall'],
      ...['neuron drain', 'neuron kill', 'neuron pause'],
      ...['node deploy', 'node drain', 'node freeze', 'node kill', 'node pause'],
      ...ofLinks,
    ].sort(),
  );
});

test('without fencing the trial fails: a node that wakes runs a tool again', { timeout }, async () => {
  const { violations } = await shortTrial({
    runs: 2,
    tasks: 50,
    rounds: ['processes'],
    preload: [new URL('without-fencing.mjs', import.meta.url).href],
  });
  expect(violations).toContainEqual({
    rule: 'ran twice',
    id: 'frozen-1',
    detail: expect.stringMatching(/charge.*charge/),
  });
  expect(violations).toContainEqual(expect.objectContaining({ rule: 'settled twice', id: 'frozen-1' }));
});
