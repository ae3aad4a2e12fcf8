import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Validator } from '@seriousme/openapi-schema-validator';
import { Ajv2020 } from 'ajv/dist/2020.js';
import { expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';
import { startNats, startRedis } from '../../scripts/servers/launch.js';
import { BUILT_IN_PLUGINS } from '../../src/providers/plugins.js';
import { describeApi } from '../../src/server/openapi.js';
import { apiRoutes } from '../../src/server/routes/all.js';
import { deferred } from '../../src/util/waiting.js';
import { addTool, callTo, scriptedEngine, testEngine, testNeuron } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { dialects, modelServer } from '../support/model-server.js';

const PATIENT = { timeout: 30_000 };
const statusOf = async (url, init?) => (await fetch(url, init)).status;
const bearer = async (engine, use) => ({
  authorization: `Bearer ${await engine.issueToken({ service: true, uses: [use] })}`,
});

test('readiness follows the store and the bus, health does not, and neither says why', async () => {
  const [nats, redis] = await Promise.all([startNats(), startRedis()]);
  onTestFinished(async () => void (await Promise.all([nats.stop(), redis.stop()])));
  const engine = testEngine({ bus: { url: nats.url }, store: { url: redis.url } });
  const { url } = await engine.listen({ port: 0 });
  expect(await statusOf(`${url}/readyz`, { method: 'HEAD' })).toBe(200);
  for (const [name, server] of Object.entries({ bus: nats, store: redis })) {
    await server.kill();
    await expect.poll(() => statusOf(`${url}/readyz`), PATIENT).toBe(503);
    expect(await (await fetch(`${url}/readyz`)).json()).toEqual({ ok: false });
    expect(await (await fetch(`${url}/healthz`)).json()).toEqual({ ok: true });
    expect(await engine.metrics()).toContain(`ganglion_dependency_up{dependency="${name}"} 0`);
    await server.restart();
    await expect.poll(() => statusOf(`${url}/readyz`), PATIENT).toBe(200);
  }
}, 90_000);

test('a local store that cannot be written is not ready', async () => {
  const dataDir = scratchFolder();
  const { url } = await testEngine({ dataDir }).listen({ port: 0 });
  writeFileSync(join(dataDir, 'tables'), '');
  expect(await statusOf(`${url}/readyz`)).toBe(503);
});

test('during the delay of a drain a node is not ready, and still works', async () => {
  const { engine } = scriptedEngine(['hello']);
  const { url } = await engine.listen({ port: 0 });
  await expect(engine.drain({ timeoutMs: -1 })).rejects.toThrow('timeoutMs');
  const draining = engine.drain({ delayMs: 600_000 });
  expect(await statusOf(`${url}/readyz`)).toBe(503);
  expect((await engine.run('hi')).content).toBe('hello');
  await engine.dispose();
  await draining;
});

test('a drain waits for a relayed call, and refuses the next', async () => {
  const release = deferred();
  const model = await modelServer([() => release.promise.then(() => dialects.openai.text('whole'))]);
  const engine = testEngine({ providers: dialects.openai.settings(model.url) });
  const { url } = await engine.listen({ port: 0 });
  const init = {
    method: 'POST',
    headers: await bearer(engine, 'providers'),
    body: JSON.stringify({ model: 'm', stream: true, messages: [] }),
  };
  const answer = fetch(`${url}/v1/chat/completions`, init).then((response) => response.text());
  await expect.poll(() => model.requests.length, PATIENT).toBe(1);
  const stopped = engine.drain().then(() => engine.dispose());
  expect(await statusOf(`${url}/v1/chat/completions`, init)).toBe(503);
  release.resolve();
  expect(await answer).toMatch(/whole.*\[DONE]/s);
  await stopped;
});

test('metrics count what happened since the server began, for an admin', async () => {
  const usage = { input: 30, output: 5, cacheRead: 20 };
  const { engine } = scriptedEngine([
    'uncounted',
    { ...callTo('add'), usage },
    { ...callTo('made-up'), usage },
    { text: 'done', usage },
  ]);
  await addTool(engine, 'add', () => 3);
  await engine.run('before');
  const { url } = await engine.listen({ port: 0 });
  await engine.run('add', { sessionId: 'private-session' });
  await testNeuron(engine, { type: 'core/echo' }, (input) => input);
  await engine.tasks.submit('user/private-user/job', 1, { onBehalfOf: 'private-user' });
  expect(await statusOf(`${url}/metrics`)).toBe(401);
  expect(await statusOf(`${url}/metrics`, { headers: await bearer(engine, 'tasks') })).toBe(403);
  await fetch(`${url}/v1/tasks/private-task`);
  await fetch(`${url}/private-path`);

  const response = await fetch(`${url}/metrics`, { headers: await bearer(engine, 'admin') });
  expect(response.headers.get('content-type')).toContain('version=0.0.4');
  const text = await response.text();
  for (const line of [
    'runs_started_total{resumed="false"} 1',
    'run_duration_seconds_count 1',
    'phase_duration_seconds_count{phase="execution"} 1',
    'model_calls_total{provider="mock",model="mock",outcome="success"} 3',
    'provider_requests_total{provider="mock",status="success"} 3',
    'tokens_total{provider="mock",model="mock",kind="input"} 90',
    'tokens_total{provider="mock",model="mock",kind="cache_read"} 60',
    'tool_calls_total{tool="add",outcome="success"} 1',
    'tool_calls_total{tool="unknown",outcome="error"} 1',
    'sessions_in_memory 1',
    'neurons{state="ready"} 1',
    'tasks{type="user/*/job",status="pending"} 1',
    'tasks_all_counted 1',
    'http_requests_total{route="GET /v1/tasks/:id",status="401"} 1',
    'http_requests_total{route="unmatched",status="404"} 1',
    'ready 1',
  ])
    expect(text).toContain(`\nganglion_${line}\n`);
  expect(text).toMatch(/queue_oldest_seconds\{type="user\/\*\/job"} \d/);
  expect(text).not.toContain('private');
});

test('a label keeps a hundred values', async () => {
  const engine = testEngine();
  await Promise.all(Array.from({ length: 130 }, (_, index) => engine.tasks.submit(`core/t${index}`, null)));
  const text = await engine.metrics();
  expect(text.match(/^ganglion_tasks\{/gm)).toHaveLength(101);
  expect(text).toContain('ganglion_tasks{type="other",status="pending"} 30');
});

test('the OpenAPI document is valid, and has every route and no other', async () => {
  const engine = testEngine();
  const { url } = await engine.listen({ port: 0 });
  const document = await (await fetch(`${url}/openapi.json`)).json();
  expect(await new Validator().validate(structuredClone(document))).toEqual({ valid: true });

  const operations = Object.entries(document.paths).flatMap(([path, item]) =>
    Object.entries(item).map(([method, operation]) => ({ path, method: method.toUpperCase(), ...operation })),
  );
  expect(new Set(operations.map(({ method, path }) => `${method} ${path}`))).toEqual(
    new Set([
      ...apiRoutes.map(({ method, url }) => `${method} ${url.replace(/:(\w+)/g, '{$1}')}`),
      ...BUILT_IN_PLUGINS.flatMap(({ protocols }) =>
        protocols.flatMap(({ method, paths }) => paths.map((path) => `${method} ${path}`)),
      ),
      ...['/healthz', '/readyz', '/metrics', '/openapi.json'].map((path) => `GET ${path}`),
    ]),
  );
  expect(new Set(operations.map(({ operationId }) => operationId)).size).toBe(operations.length);
  for (const { method, path, security, parameters } of operations) {
    const inPath = parameters.filter((parameter) => parameter.in === 'path').map(({ name }) => `{${name}}`);
    expect(inPath, path).toEqual(path.match(/\{\w+}/g) ?? []);
    expect(await statusOf(url + path.replace(/\{\w+}/g, 'x'), { method }), path).toBe(
      security.length > 0 ? 401 : 200,
    );
  }

  const ajv = new Ajv2020({ strict: false, validateFormats: false }).addSchema(document, 'api');
  const fits = (name, value) => ajv.validate(`api#/components/schemas/${name}`, value);
  await engine.tasks.submit('core/echo', 1);
  const list = await fetch(`${url}/v1/tasks`, { headers: await bearer(engine, 'tasks') });
  expect(fits('getV1TasksResponse', await list.json())).toBe(true);
  expect(fits('Error', await (await fetch(`${url}/v1/tasks`)).json())).toBe(true);
  expect([{ type: 'core/echo' }, { tpye: 'core/echo' }].map((body) => fits('postV1TasksBody', body))).toEqual(
    [true, false],
  );
});

test('the references of a recursive schema resolve within the document', async () => {
  const route = { method: 'POST', url: '/tree', summary: 'Takes a tree', body: z.object({ tree: z.json() }) };
  expect(await new Validator().validate(describeApi([route], []))).toEqual({ valid: true });
});
