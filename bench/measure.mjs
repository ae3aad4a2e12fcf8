/** Calls `work(index)` `count` times, `atOnce` at a time. */
export async function repeat(count, atOnce, work) {
  let next = 0;
  const lane = async () => {
    while (next < count) await work(next++);
  };
  await Promise.all(Array.from({ length: atOnce }, lane));
}

/** The CPU time of this process and the wall time that `work` takes, in milliseconds. */
export async function timed(work) {
  const [cpu, startedAt] = [process.cpuUsage(), performance.now()];
  await work();
  const { user, system } = process.cpuUsage(cpu);
  return { cpuMs: (user + system) / 1000, wallMs: performance.now() - startedAt };
}

/** Live heap in bytes. */
export async function heapUsed() {
  for (let round = 0; round < 3; round++) {
    await new Promise(setImmediate);
    globalThis.gc();
  }
  return process.memoryUsage().heapUsed;
}

export function summary(samples) {
  const sorted = samples.toSorted((a, b) => a - b);
  return { median: sorted[Math.floor(sorted.length / 2)], min: sorted[0], max: sorted.at(-1) };
}

/** Takes `rounds` samples of each contender in turn, so that drift in the machine falls on all alike. */
export async function interleaved(names, rounds, sample) {
  const samples = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const name of round % 2 ? names.toReversed() : names) samples[name].push(await sample(name));
  }
  return Object.fromEntries(names.map((name) => [name, summary(samples[name])]));
}
