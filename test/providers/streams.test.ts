import { describe, expect, test } from 'vitest';
import { collect, shownText, testEngine } from '../support/engine.js';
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
