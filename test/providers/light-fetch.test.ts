import { once } from 'node:events';
import { createServer } from 'node:http';
import { gzipSync } from 'node:zlib';
import { Agent, getGlobalDispatcher, setGlobalDispatcher } from 'undici';
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { createAdapter } from '../../src/providers/families.js';
import { chunksOf, lightFetch } from '../../src/providers/light-fetch.js';
import { testEngine } from '../support/engine.js';

const POST = { method: 'POST', body: '{"é":1}', headers: { authorization: 'Bearer key' } };

afterEach(() => void vi.unstubAllGlobals());

async function serve(respond) {
  const requests = [];
  const server = createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray()).toString();
    // Only the platform's fetch sends this header.
    requests.push({
      url: request.url,
      body,
      headers: request.headers,
      byFetch: 'sec-fetch-mode' in request.headers,
    });
    respond(request, response, requests.length);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${server.address().port}`, requests };
}

test('a plain request goes without fetch, and its response reads like any other', async () => {
  const { url, requests } = await serve((_, response) => response.setHeader('x-id', '7').end('{"ok":"é"}'));
  const response = await lightFetch(url, POST);
  expect([response.ok, response.headers.get('x-id'), await response.json()]).toEqual([
    true,
    '7',
    { ok: 'é' },
  ]);
  expect(requests).toMatchObject([{ body: POST.body, headers: POST.headers, byFetch: false }]);
});

test('an error keeps its status, headers and body, compressed or not', async () => {
  const { url } = await serve((_, response) =>
    response.writeHead(429, { 'retry-after': '3', 'content-encoding': 'gzip' }).end(gzipSync('slow down')),
  );
  const response = await lightFetch(url, POST);
  expect([response.status, response.headers.get('retry-after'), await response.text()]).toEqual([
    429,
    '3',
    'slow down',
  ]);
});

test('a redirect is followed with the body', async () => {
  const { url, requests } = await serve((request, response) =>
    request.url === '/new' ? response.end('moved') : response.writeHead(307, { location: '/new' }).end(),
  );
  expect(await (await lightFetch(url, POST)).text()).toBe('moved');
  expect(requests.at(-1)).toMatchObject({ url: '/new', body: POST.body });
});

test('an abort in mid-stream fails the read and closes the connection', async () => {
  let closed;
  const { url } = await serve((_, response) => {
    closed = once(response, 'close');
    response.write('first');
  });
  const controller = new AbortController();
  const { read } = chunksOf(await lightFetch(url, { ...POST, signal: controller.signal }));
  expect(String(await read())).toBe('first');
  controller.abort(new Error('stop'));
  await expect(read()).rejects.toThrow();
  await closed;
});

test('an abort just as a whole response is being read raises no error on its socket', async () => {
  const { url, requests } = await serve((_, response) => response.end('whole'));
  const controller = new AbortController();
  const { read } = chunksOf(await lightFetch(url, { ...POST, signal: controller.signal }));
  const reading = read().catch(() => {});
  controller.abort(new Error('stop'));
  await reading;
  expect(await (await lightFetch(url, POST)).text()).toBe('whole');
  expect(requests).toHaveLength(2);
});

test('an abort before the response rejects with its reason, on a kept-alive connection too', async () => {
  const controller = new AbortController();
  const { url, requests } = await serve((_, response, count) =>
    count === 2 ? controller.abort(new Error('stop')) : response.end(),
  );
  await (await lightFetch(url, POST)).text();
  await expect(lightFetch(url, { ...POST, signal: controller.signal })).rejects.toThrow('stop');
  await (await lightFetch(url, POST)).text();
  expect(requests).toHaveLength(3);
});

test('a kept-alive connection that the server drops is replaced', async () => {
  const { url } = await serve((request, response, count) =>
    count === 2 ? request.socket.resetAndDestroy() : response.end(`reply ${count}`),
  );
  await (await lightFetch(url, POST)).text();
  expect(await (await lightFetch(url, POST)).text()).toBe('reply 3');
});

describe.each(['openai', 'anthropic', 'gemini', 'ollama'])('a model call to %s', (provider) => {
  /** Makes one call, which the server refuses. `meanwhile` runs once the SDK is set up, and is followed by another. */
  async function call({ credentials = '', ...settings }, meanwhile?) {
    const { url, requests } = await serve((_, response) => response.writeHead(401).end('{}'));
    const baseURL = url.replace('//', `//${credentials}`);
    const adapter = createAdapter(provider, { apiKey: 'key', baseURL, ...settings });
    const engine = testEngine({
      providers: { [provider]: adapter },
      models: { capabilityMapping: { 'high-reasoning': { provider, model: 'm' } } },
    });
    const ask = () => engine.run('Hi').catch(() => {});
    await ask();
    if (meanwhile) {
      requests.length = 0;
      meanwhile();
      await ask();
    }
    return requests;
  }

  test.each([
    [undefined, true],
    ['node:http', false],
  ])('with the httpClient %s, uses fetch: %s', async (httpClient, byFetch) => {
    const requests = await call({ httpClient, credentials: 'ann:p%40ss@' });
    expect(requests.at(-1)).toMatchObject({
      byFetch,
      headers: { authorization: `Basic ${btoa('ann:p@ss')}` },
    });
  });

  test('goes through a fetch that was replaced after the first call', async () => {
    const replaced = vi.fn(async () => new Response('{}', { status: 401 }));
    expect(await call({}, () => vi.stubGlobal('fetch', replaced))).toEqual([]);
    expect(replaced).toHaveBeenCalled();
  });

  test("goes through the host's dispatcher, even one that looks like Node's own", async () => {
    const [before, agent, connected] = [getGlobalDispatcher(), new Agent(), vi.fn()];
    onTestFinished(() => setGlobalDispatcher(before));
    await call({}, () => setGlobalDispatcher(agent.on('connect', connected)));
    expect(connected).toHaveBeenCalled();
  });
});
