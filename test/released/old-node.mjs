// An engine that holds a session, and the task log if asked. Tests run it on release 0.1.0.
import { Engine } from 'ganglion';
import { MockProviderAdapter } from 'ganglion/testing';

const { holds, ...config } = JSON.parse(process.argv[2]);
const engine = new Engine({
  ...config,
  logLevel: 'silent',
  providers: { mock: new MockProviderAdapter(['Old']) },
});
process.on('message', () => engine.dispose().then(() => process.exit()));
try {
  await engine.start();
  if (holds === 'a session') await engine.run('Hi', { sessionId: 's' });
  if (holds === 'a task') await engine.tasks.submit('core/echo', 1);
  process.send('ready');
} catch ({ code }) {
  process.send(code);
}
