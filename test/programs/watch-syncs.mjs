// Calls one tool, and reports each finished sync of the session's journal and the start of the tool's body.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';

const { dataDir, idempotent } = JSON.parse(process.argv[2]);
const journal = () => fs.statSync(join(dataDir, 'sessions/s.jsonl'));
const seen = [];

for (const name of ['fsync', 'fdatasync']) {
  const sync = fs[name];
  fs[name] = (fd, done) => {
    const { ino, size } = fs.fstatSync(fd);
    sync(fd, (error) => {
      if (ino === journal().ino) seen.push({ event: 'synced', size });
      done(error);
    });
  };
}
syncBuiltinESMExports();

const { Engine } = await import('ganglion');
const { MockProviderAdapter } = await import('ganglion/testing');
const mock = new MockProviderAdapter([{ toolCalls: [{ name: 'pay' }] }, 'Paid']);
const engine = new Engine({ dataDir, providers: { mock } });
await engine.registry.register({
  kind: 'tool',
  name: 'pay',
  description: 'Pays',
  sideEffect: 'write',
  idempotent,
});
engine.registry.registerExecutor('pay', () => seen.push({ event: 'ran', size: journal().size }));
await engine.run('Pay the bill', { sessionId: 's' });
await engine.dispose();
process.send(seen);
