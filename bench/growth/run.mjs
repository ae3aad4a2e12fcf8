import { heapUsed } from '../measure.mjs';
import { argument, serve } from '../processes.mjs';
import { CASES } from './cases.mjs';

const { name, count } = argument();
const { size, measure } = CASES[name];
const kept = [];

// A first pass warms the compiler, so that the small size is not charged for that alone.
await measure(size, { dataDir: 'warm-up', keep: (engine) => kept.push(engine) });
await Promise.all(kept.splice(0).map((engine) => engine.dispose()));
const before = await heapUsed();
const cpuMs = await measure(count, { dataDir: 'measured', keep: (engine) => kept.push(engine) });
// The engine is still running here, so this is what it holds on to once the work is done.
const leftMiB = Math.round((Math.max(0, (await heapUsed()) - before) / 2 ** 20) * 10) / 10;
serve({}, { microseconds: cpuMs * 1000, leftMiB });
