// Runs a request on a scripted model, and reports each call of a local tool. The tool "stall" never ends.
import { Engine } from 'ganglion';
import { MockProviderAdapter } from 'ganglion/testing';

const { config, script, input, tools, agent } = JSON.parse(process.argv[2]);
const engine = new Engine({
  ...config,
  logLevel: 'silent',
  providers: { mock: new MockProviderAdapter(script) },
});
for (const tool of tools) {
  await engine.registry.register(tool);
  engine.registry.registerExecutor(tool.name, () => {
    process.send(tool.name);
    return tool.name === 'stall' ? new Promise(() => {}) : 'done';
  });
}
await engine.registry.register(agent);
process.once('message', () => engine.sessions.send(input, { sessionId: 's', requestId: 'r' }));
const { url } = await engine.listen({ port: 0 });
process.send({ url, token: await engine.issueToken({ service: true }) });
