import { describe, expect, test } from 'vitest';
import { addTool, collect, shownText, testEngine } from '../support/engine.js';
import { dialects, modelServer, writeEvents } from '../support/model-server.js';

const status =
  (code, headers = {}) =>
  (_, response) =>
    void response.writeHead(code, headers).end('{"error":{"message":"no"}}');

describe.each(Object.entries(dialects))('%s', (_, dialect) => {
  async function serving(steps, config = {}) {
    const server = await modelServer(steps);
    return {
      server,
      engine: testEngine({ providers: dialect.settings(server.url), models: { retryDelayMs: 0 }, ...config }),
    };
  }
  const unfinished = dialect.text('Half').slice(0, -3);

  test('a delta reaches the reader before the reply has ended, and cancelling closes the request', async () => {
    const { server, engine } = await serving([(_body, response) => writeEvents(response, unfinished)]);
    const controller = new AbortController();
    let output;
    for await (const chunk of engine.runStream('Hi', { signal: controller.signal })) {
      if (chunk.type === 'delta') controller.abort();
      if (chunk.type === 'done') output = chunk.output;
    }
    await server.requests[0].closed;
    expect([output.error.code, server.requests.length]).toEqual(['CANCELLED', 1]);
  });

  test('a stream that ends early is withdrawn with a reset and tried again', async () => {
    const { engine } = await serving([unfinished, dialect.text('Whole')]);
    const chunks = await collect(engine.runStream('Hi'));
    expect(chunks.filter(({ type }) => type === 'reset')).toHaveLength(1);
    expect([shownText(chunks), chunks.at(-1).output.content]).toEqual(['Whole', 'Whole']);
  });

  test('a stream that goes silent times out', async () => {
    const config = { runtime: { llmWaitFirstTokenMs: 300 }, models: { maxRetries: 0 } };
    const { engine } = await serving([() => undefined], config);
    expect((await engine.run('Hi')).error.code).toBe('PROVIDER_TIMEOUT');
  });

  test('so does one that falls silent after some text, whose request is closed and repeated', async () => {
    const stall = (_body, response) => writeEvents(response, unfinished);
    const config = { runtime: { llmWaitFirstTokenMs: 1_000 } };
    const { server, engine } = await serving([stall, dialect.text('Whole')], config);
    const chunks = await collect(engine.runStream('Hi'));
    await server.requests[0].closed;
    expect(chunks).toContainEqual({ type: 'delta', content: 'Half' });
    expect(shownText(chunks)).toBe('Whole');
  });

  test('a Retry-After of a minute is waited out, in sight of the emitters and until it is cancelled', async () => {
    const { server, engine } = await serving([status(429, { 'retry-after': '60' }), dialect.text('Early')]);
    const retries = [];
    engine.useEmitter({ emit: ({ type, payload }) => void (type === 'retry' && retries.push(payload)) });
    const output = engine.run('Hi', { sessionId: 's' });
    await expect.poll(() => retries).toMatchObject([{ level: 'system', attempt: 1, delayMs: 60_000 }]);
    await engine.cancel('s');
    const { error, metadata } = await output;
    expect([error.code, server.requests.length]).toEqual(['CANCELLED', 1]);
    expect(metadata.durationMs).toBeLessThan(25_000);
  });

  test('but not while another provider can answer', async () => {
    const { url } = await modelServer([status(429, { 'retry-after': '60' })]);
    const providers = { ...dialect.settings(url), mock: {} };
    const engine = testEngine({ providers, models: { providerFallbackOrder: Object.keys(providers) } });
    expect((await engine.run('Hi')).status).toBe('success');
  });

  test('a long one fails with the time at which it ends', async () => {
    const { engine } = await serving([status(429, { 'retry-after': '86400' })]);
    const [time] = /\d{4}-\S+Z/.exec((await engine.run('Hi')).error.message);
    expect((Date.parse(time) - Date.now()) / 3_600_000).toBeCloseTo(24, 1);
  });

  test('names that no provider takes get distinct and stable aliases, which map back', async () => {
    const long = `server__${'x'.repeat(58)}`;
    const names = ['1st', 'docs.create', 'docs/create', 'docs_create', `${long}a`, `${long}b`];
    const { server, engine } = await serving([
      ...names.map((_name, at) => (body) => dialect.call(dialect.toolNames(body)[at], {})),
      dialect.text('Done'),
    ]);
    for (const name of names) await addTool(engine, name, () => name);
    await engine.run('Go');
    const bodies = server.requests.map(({ body }) => body);
    const aliases = dialect.toolNames(bodies[0]);
    expect(bodies.slice(1).map(dialect.lastResult)).toEqual(names);
    expect(dialect.toolNames(bodies.at(-1))).toEqual(aliases);
    for (const alias of aliases) expect(alias).toMatch(/^[A-Za-z_][\w-]{0,63}$/);
  });

  test.each(['anyOf', 'oneOf', 'allOf'])(
    'a schema with %s at its root is flattened on the wire, and enforced as it was written',
    async (keyword) => {
      const { server, engine } = await serving([
        dialect.call('find', {}),
        dialect.call('find', { id: 'a' }),
        dialect.text('Done'),
      ]);
      const inputSchema = { [keyword]: [{ properties: { id: { type: 'string' } }, required: ['id'] }] };
      const calls = await addTool(engine, 'find', () => 'found', { inputSchema });
      await engine.run('Go');
      expect(JSON.stringify(server.requests[0].body.tools)).not.toContain(keyword);
      expect(dialect.lastResult(server.requests[1].body)).toContain('Invalid arguments');
      expect(calls).toEqual([{ id: 'a' }]);
    },
  );

  test.each([
    [500, {}, 'PROVIDER_UNAVAILABLE', 3],
    [429, { 'retry-after': '0' }, 'PROVIDER_RATE_LIMITED', 3],
    [429, { 'retry-after': '86400' }, 'PROVIDER_RATE_LIMITED', 1],
    [401, {}, 'PROVIDER_AUTH', 1],
    [400, {}, 'PROVIDER_REJECTED', 1],
  ])('status %i with %j is %s after %i requests', async (code, headers, errorCode, requests) => {
    const { server, engine } = await serving(Array(9).fill(status(code, headers)));
    expect([(await engine.run('Hi')).error.code, server.requests.length]).toEqual([errorCode, requests]);
  });
});
