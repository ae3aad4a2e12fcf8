import { systemClock } from '../../src/util/clock.js';

/** The supervisor of an engine's sessions, which also leads to its store. */
export const supervisorOf = async (engine) => (await engine.sessions.router()).sessions;

/** A clock for an engine that holds back the timers of these lengths. `fire` fires those that `isDue` picks. */
export function holdingClock(...lengths: number[]) {
  const timers = new Set();
  return {
    ...systemClock,
    after(ms, callback, options) {
      if (!lengths.includes(ms)) return systemClock.after(ms, callback, options);
      const timer = { callback, ms, age: 0 };
      timers.add(timer);
      return () => void timers.delete(timer);
    },
    fire(isDue) {
      for (const timer of [...timers]) if (isDue(timer) && timers.delete(timer)) timer.callback();
    },
  };
}

export const isError = ({ event }) => event.type.startsWith('xstate.error.');
export const isDelay = ({ event }) => event.type.startsWith('xstate.after.');
export const sent = (path, type) => path.steps.filter(({ event }) => event.type === type);
export const statesOf = (path) => [path.initial, ...path.steps.map(({ state }) => state)];
export const endOf = (path) => path.steps.at(-1).state;

/** A table for `test.for`, named after each path. */
export const named = (paths) => paths.map((path) => [path.description, path]);
