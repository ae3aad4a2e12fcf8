import { machines } from 'ganglion/machines';
import { coveringPaths, PathRunner, pathsOf } from 'ganglion/testing';
import { expect, test } from 'vitest';
import { createActor, createMachine } from 'xstate';

const door = (states = {}) =>
  createMachine({
    id: 'door',
    initial: 'shut',
    states: { shut: { on: { PUSH: 'open' } }, open: { on: { PULL: 'shut', KNOCK: {} } }, ...states },
  });
const events = () => ['PUSH', 'PULL', 'KNOCK'].map((type) => ({ type }));

test('every transition ends a path, also one that changes nothing', () => {
  expect(coveringPaths(door(), { events }).map(({ description }) => description)).toEqual([
    'shut (PUSH) open',
    'shut (PUSH) open (PULL) shut',
    'shut (PUSH) open (KNOCK) open',
  ]);
});

test('a state or a branch that nothing reaches is named', () => {
  expect(() => coveringPaths(door({ bricked: {} }), { events })).toThrow('the state door.bricked');
  const jammed = door({ shut: { on: { PUSH: ['open', 'shut'] } } });
  expect(() => coveringPaths(jammed, { events })).toThrow('branch 2 of PUSH in door.shut');
});

test('every machine has its paths, and walking them leaves it as it was', () => {
  for (const [name, machine] of Object.entries(machines)) {
    const before = JSON.stringify(machine);
    expect(pathsOf(name).length).toBeGreaterThan(10);
    expect(JSON.stringify(machine)).toBe(before);
  }
  expect(() => pathsOf('loop')).toThrow('Choose from session, pipeline, tool-loop');
});

test.for([
  [
    'goes elsewhere',
    door({ shut: { on: { PUSH: 'shut' } } }),
    ({ event }, actor) => actor.send(event),
    'but PUSH led to shut',
  ],
  ['stands still', door(), () => {}, 'but nothing came in 20 ms'],
  ['cannot be driven', door(), () => Promise.reject(new Error('no handle')), 'no handle'],
])('an actor that %s fails its path', async ([, machine, cause, message]) => {
  const runner = new PathRunner(coveringPaths(door(), { events })[0], cause);
  createActor(machine, { inspect: runner.inspect }).start();
  await expect(runner.finished(20)).rejects.toThrow(message);
});
