// Starts a non-idempotent tool in the session "s" and never finishes it.
import { Engine } from 'ganglion';
import { MockProviderAdapter } from 'ganglion/testing';

const mock = new MockProviderAdapter([{ toolCalls: [{ name: 'pay' }], usage: { input: 7, output: 3 } }]);
const engine = new Engine({ ...JSON.parse(process.argv[2]), providers: { mock } });
await engine.registry.register({ kind: 'tool', name: 'pay', description: 'Pays', idempotent: false });
engine.registry.registerExecutor('pay', () => new Promise(() => process.send('paying')));
await engine.run('Pay the bill', { sessionId: 's', requestId: 'r' });
