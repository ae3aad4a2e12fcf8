// Runs three turns in the session "s" and one in "new", and prints how they ended. The long ones exceed a small `ulimit -f`.
import { Engine } from 'ganglion';

const engine = new Engine({ dataDir: process.argv[2], logLevel: 'silent', providers: { mock: {} } });
const long = 'word '.repeat(12_000);
const ends = [];
for (const [sessionId, input] of [
  ['s', 'before'],
  ['s', long],
  ['s', 'after'],
  ['new', long],
]) {
  const { status, error } = await engine.run(input, { sessionId });
  ends.push({ status, error });
}
await engine.dispose();
console.log(JSON.stringify(ends));
