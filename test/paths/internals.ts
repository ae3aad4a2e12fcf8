import { onTestFinished, vi } from 'vitest';
import { backgroundClock } from '../../src/actors/clock.js';

/** The supervisor of an engine's sessions, which also leads to its store. */
export const supervisorOf = async (engine) => (await engine.sessions.router()).sessions;

/** Holds back the actors' timers of these lengths. @returns a function that fires those that `isDue` picks. */
export function takeTimers(...lengths: number[]) {
  const real = { ...backgroundClock };
  const timers = new Set();
  const spies = [
    vi.spyOn(backgroundClock, 'setTimeout').mockImplementation((fire, ms) => {
      if (!lengths.includes(ms)) return real.setTimeout(fire, ms);
      const timer = { fire, ms, age: 0 };
      timers.add(timer);
      return timer;
    }),
    vi
      .spyOn(backgroundClock, 'clearTimeout')
      .mockImplementation((timer) => timers.delete(timer) || real.clearTimeout(timer)),
  ];
  onTestFinished(() => {
    for (const spy of spies) spy.mockRestore();
  });
  return (isDue) => {
    for (const timer of [...timers]) if (isDue(timer) && timers.delete(timer)) timer.fire();
  };
}

/** As {@link takeTimers}. @returns a function that fires those of one length. */
export function heldTimers(...lengths: number[]) {
  const fire = takeTimers(...lengths);
  return (ms: number) => fire((timer) => timer.ms === ms);
}

export const isError = ({ event }) => event.type.startsWith('xstate.error.');
export const isDelay = ({ event }) => event.type.startsWith('xstate.after.');
export const sent = (path, type) => path.steps.filter(({ event }) => event.type === type);
export const statesOf = (path) => [path.initial, ...path.steps.map(({ state }) => state)];
export const endOf = (path) => path.steps.at(-1).state;

/** A table for `test.for`, named after each path. */
export const named = (paths) => paths.map((path) => [path.description, path]);
