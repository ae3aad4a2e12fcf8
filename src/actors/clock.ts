/** A clock for actors whose timers should not keep an otherwise finished process alive. */
export const backgroundClock = {
  setTimeout: (callback: () => void, ms: number) => setTimeout(callback, ms).unref(),
  clearTimeout: (timer: NodeJS.Timeout) => clearTimeout(timer),
};
