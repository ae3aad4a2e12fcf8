// The node under trial. It reports the most CPU time that its main thread spent between two ticks of a timer.
import { readFileSync } from 'node:fs';
import { Engine } from 'ganglion';

const engine = new Engine(JSON.parse(process.argv[2]));
// With an emitter, events are built and masked.
engine.useEmitter({ emit() {} });
const { url } = await engine.listen({ port: 0 });

/** Linux gives one thread's time. Elsewhere the whole process counts, which can only overstate a stall. */
function cpuMs() {
  try {
    return Number(readFileSync('/proc/thread-self/schedstat', 'utf8').split(' ')[0]) / 1e6;
  } catch {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1e3;
  }
}

let last = cpuMs();
let longest = 0;
function tick() {
  const now = cpuMs();
  longest = Math.max(longest, now - last);
  last = now;
}
setInterval(tick, 5);

process.on('disconnect', () => process.exit());
process.on('message', () => {
  tick();
  process.send({ stallMs: Math.round(longest) });
  longest = 0;
});
const uses = ['sessions', 'tasks', 'providers', 'neuron'];
const tokens = await Promise.all(
  ['a', 'b'].map((userId) => engine.issueToken({ userId, uses, scopes: ['read', 'write'] })),
);
process.send({ url, tokens });
