// Imported first by each node of a trial. Redis then takes any node's writes to a journal, whoever owns it,
// and a node that wakes never learns that it was deposed, which would stop it too.
import { Redis } from 'ioredis';

const CHANGES = [
  [/^if not owns then return .*? end$/m, ''],
  [/depose\(member\)\s+answer = 'deposed'/, 'save(now, beat, hasBus)'],
  ['return { answer, fallen }', 'return { answer, {} }'],
];

const { defineCommand } = Redis.prototype;
Redis.prototype.defineCommand = function (name, definition) {
  const lua = CHANGES.reduce((code, [from, to]) => code.replace(from, to), definition.lua);
  return defineCommand.call(this, name, { ...definition, lua });
};

// Its clock stands still while it stops itself, as a suspended machine's does.
const now = performance.now.bind(performance);
const kill = process.kill.bind(process);
let stoppedMs = 0;
performance.now = () => now() - stoppedMs;
process.kill = (...args) => {
  const before = now();
  const result = kill(...args);
  stoppedMs += now() - before;
  return result;
};
