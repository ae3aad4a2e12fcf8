import { once } from 'node:events';
import { createServer } from 'node:http';
import express from 'express';
import { fastify } from 'fastify';
import { Neuron } from 'ganglion/neuron';
import { expect, onTestFinished, test } from 'vitest';
import { scriptedEngine, testEngine } from '../support/engine.js';

async function serve(listener) {
  const server = createServer(listener);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

async function inExpress(engine, ...middleware) {
  const app = express();
  app.use('/api/agent', ...middleware, await engine.handler());
  return serve(app.get('/api/agent/own', (_, response) => response.send('own')));
}

const hosts = {
  async 'node:http'(engine) {
    const handler = await engine.handler({ prefix: '/api/agent/' });
    return serve((request, response) =>
      handler(request, response, () => response.end(request.url === '/api/agent/own' ? 'own' : '')),
    );
  },
  Express: inExpress,
  'Express with express.json()': (engine) => inExpress(engine, express.json()),
  'Express with express.raw()': (engine) => inExpress(engine, express.raw({ type: '*/*' })),
  async Fastify(engine) {
    const app = fastify({ bodyLimit: 10, forceCloseConnections: true });
    onTestFinished(() => app.close());
    await app.register(engine.fastifyPlugin(), { prefix: '/api/agent' });
    return app.get('/api/agent/own', async () => 'own').listen({ port: 0, host: '127.0.0.1' });
  },
};

test.each(Object.keys(hosts))('the API works under a prefix in %s', async (name) => {
  const { engine } = scriptedEngine(['hello']);
  const base = `${await hosts[name](engine)}/api/agent`;
  const token = await engine.issueToken({ service: true, uses: ['neuron', 'admin'] });
  const post = (path, body) =>
    fetch(base + path, {
      method: 'POST',
      headers: { authorization: `Bearer ${token}`, 'content-type': 'application/json' },
      body: JSON.stringify(body, null, 2),
    });
  const neuron = new Neuron({ neuronId: 'worker', gatewayUrl: base, auth: () => token });
  neuron.handle({ type: 'core/echo', scope: 'any', concurrency: 1 }, async (input) => input);
  onTestFinished(() => neuron.stop({ drain: false }));
  await neuron.start();

  const echoed = await post('/v1/tasks', { type: 'core/echo', input: 'é', wait: true });
  expect(await echoed.json()).toMatchObject({ output: 'é' });
  const chat = await post('/v1/chat/completions', {
    model: 'ganglion',
    messages: [{ role: 'user', content: 'hi' }],
  });
  expect(await chat.json()).toMatchObject({ choices: [{ message: { content: 'hello' } }] });
  expect((await fetch(`${base}/v1/tasks?limit=1`)).status).toBe(401);
  expect(await (await fetch(`${base}/own`)).text()).toBe('own');

  const stream = await post('/v1/tasks', { type: 'core/unserved', stream: true });
  await engine.dispose();
  expect(await stream.text()).toContain('ENGINE_STOPPED');
  expect((await fetch(`${base}/readyz`)).status).toBe(503);
});

test('with no next, other paths get 404, and a wrong prefix is refused', async () => {
  const engine = testEngine();
  await expect(engine.handler({ prefix: 'agent' })).rejects.toThrow('such as /agent');
  const url = await serve(await engine.handler({ prefix: '/agent' }));
  const paths = ['/agent/healthz', '/agentx/healthz', '/healthz', '/agent/none'];
  const statuses = await Promise.all(paths.map(async (path) => (await fetch(url + path)).status));
  expect(statuses).toEqual([200, 404, 404, 404]);
});

test("a Fastify host's hooks apply, and closing it ends our streams", async () => {
  const engine = testEngine();
  const app = fastify();
  app.addHook('onRequest', async (_, reply) => void reply.header('x-host', 'yes'));
  await app.register(engine.fastifyPlugin());
  const url = await app.listen({ port: 0, host: '127.0.0.1' });
  const taskId = await engine.tasks.submit('core/unserved', null);
  const authorization = `Bearer ${await engine.issueToken({ service: true, uses: ['tasks'] })}`;
  const stream = await fetch(`${url}/v1/tasks/${taskId}/events`, { headers: { authorization } });
  expect(stream.headers.get('x-host')).toBe('yes');
  await app.close();
  expect(await stream.text()).toMatch(/event: error\n.*ENGINE_STOPPED/);
});

test("at a host's root, the host keeps its own routes: their preflights, and after the engine has gone", async () => {
  const { engine } = scriptedEngine([], { gateway: { corsOrigins: ['*'] } });
  const handler = await engine.handler();
  const url = await serve((request, response) => handler(request, response, () => response.end('host')));
  const headers = { origin: 'https://app.test', 'access-control-request-method': 'POST' };
  const preflight = async (path) => (await fetch(url + path, { method: 'OPTIONS', headers })).status;
  expect([await preflight('/v1/sessions'), await preflight('/own')]).toEqual([204, 200]);
  await fetch(`${url}/own`);
  expect(await engine.metrics()).not.toContain('unmatched');
  await engine.dispose();
  expect(await (await fetch(`${url}/own?x=1`)).text()).toBe('host');
  expect((await fetch(`${url}/v1/sessions?limit=1`)).status).toBe(503);
});
