import fc from 'fast-check';
import { arbitraries } from 'ganglion/testing';
import { expect, test } from 'vitest';
import { checkAcyclic, completed } from '../../src/plans/graph.js';
import { schedule } from '../../src/plans/scheduler.js';

const graphs = arbitraries(fc).planSteps({ tool: fc.constant({}) }, { maxSteps: 20 });
const someIds = fc.uniqueArray(
  fc.nat(19).map((number) => `s${number}`),
  { maxLength: 3 },
);
const seeded = { seed: 1, numRuns: 300 };

test('in any order of finishing, a step runs once, after all that it needs, and as soon as there is room', async () => {
  const options = fc.record({ maxConcurrency: fc.integer({ min: 1, max: 5 }), failFast: fc.boolean() });
  const property = fc.asyncProperty(
    fc.scheduler(),
    graphs,
    options,
    someIds,
    someIds,
    async (order, steps, limits, failing, doneBefore) => {
      const [started, running, finished] = [[], new Set(), new Set()];
      let hasFailed = false;
      const byId = new Map(steps.map((step) => [step.id, step]));
      const isMet = (id) =>
        finished.has(id) || (doneBefore.includes(id) && byId.get(id).dependsOn.every(isMet));
      const startable = () =>
        limits.failFast && hasFailed
          ? []
          : steps.filter(
              ({ id, dependsOn }) =>
                !started.includes(id) && !doneBefore.includes(id) && dependsOn.every(isMet),
            );
      const faults = [];

      const ended = schedule(steps, {
        ...limits,
        signal: new AbortController().signal,
        isDone: ({ id }) => doneBefore.includes(id),
        isReplayed: () => false,
        async run(step, signal) {
          if (!startable().includes(step)) faults.push(`${step.id} may not start`);
          started.push(step.id);
          if (running.add(step.id).size > limits.maxConcurrency) faults.push('too many at once');
          await order.schedule(Promise.resolve(), step.id);
          if (signal.aborted !== (limits.failFast && hasFailed))
            faults.push(`${step.id} has the wrong signal`);
          running.delete(step.id);
          if (failing.includes(step.id)) hasFailed = true;
          else finished.add(step.id);
          return finished.has(step.id);
        },
      });
      while (order.count() > 0) {
        if (running.size < limits.maxConcurrency) expect(startable(), 'steps left waiting').toEqual([]);
        await order.waitNext(1);
        await new Promise(setImmediate);
      }
      await ended;
      expect([faults, startable(), running.size]).toEqual([[], [], 0]);
    },
  );
  await fc.assert(property, seeded);
});

test('a graph with no cycle passes, and ends in an answer that needs every step', () => {
  const property = fc.property(graphs, (steps) => {
    const plan = completed({ steps });
    checkAcyclic(plan);
    const needed = new Set([plan.steps.at(-1)]);
    for (const { dependsOn } of needed)
      for (const id of dependsOn) needed.add(plan.steps.find((step) => step.id === id));
    expect([plan.steps.at(-1).kind, needed.size]).toEqual(['answer', steps.length + 1]);
  });
  fc.assert(property, seeded);
});

test('an edge that closes a cycle is refused, and the cycle that is named is real', () => {
  const property = fc.property(graphs, fc.nat(), (given, pick) => {
    const steps = structuredClone(given);
    const stepOf = (id) => steps.find((step) => step.id === id);
    const top = steps[pick % steps.length];
    let bottom = top;
    while (bottom.dependsOn.length > 0) bottom = stepOf(bottom.dependsOn[0]);
    bottom.dependsOn.push(top.id);
    let cycle = [];
    try {
      checkAcyclic({ steps });
    } catch ({ message }) {
      cycle = message.match(/\bs\d+/g);
    }
    expect(cycle.length).toBeGreaterThan(1);
    expect(cycle.at(-1)).toBe(cycle[0]);
    for (const [at, id] of cycle.slice(1).entries()) expect(stepOf(cycle[at]).dependsOn).toContain(id);
  });
  fc.assert(property, seeded);
});
