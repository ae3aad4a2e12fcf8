import { gzipSync } from 'node:zlib';
import { Neuron } from 'ganglion/neuron';
import { describe, expect, onTestFinished, test } from 'vitest';
import { chromiumOnPath } from '../../src/tools/web/chromium.js';
import { convertPage } from '../../src/tools/web/markdown.js';
import { servePageRenderer } from '../../src/tools/web/renderer.js';
import { callTo, lastText, scriptedEngine } from '../support/engine.js';
import { redirect, resolve, serve, site } from '../support/site.js';

/** Has a scripted model call a tool, and gives what the model then sees. */
async function call(name, input, web = {}, renderer = undefined) {
  const { engine, model } = scriptedEngine([callTo(name, input), { text: 'done' }], {
    tools: {
      builtin: ['fetch-url', 'web-fetch', 'web-search'],
      web: { allowHosts: ['127.0.0.1'], resolve, ...web },
    },
  });
  if (renderer) {
    const token = await engine.issueToken({ service: true, allow: ['web/*'] });
    const neuron = new Neuron({
      neuronId: 'renderer',
      transport: engine.neuronTransport({ auth: () => token }),
    });
    servePageRenderer(neuron, { resolve, sandbox: false, ...renderer });
    onTestFinished(() => neuron.stop({ drain: false }));
    await neuron.start();
  }
  await engine.run('Look it up');
  return { text: lastText(model.requests[1]), offered: model.requests[0].tools.map((tool) => tool.name) };
}

const prose = 'Bees tell one another where flowers are, and how far, by dancing on the comb. '.repeat(8);
const ARTICLE = `<!doctype html><title>Bees &amp; dances</title><nav><a href="/shop">Shop</a></nav><article>
  <h2>The dance</h2><p>${prose}<a href="more">More</a><img src="data:image/png;base64,AAAA"></p>
  <pre><code class="language-js">if (a_b &lt; 2) fly();</code></pre><script>track()</script>
  <table><tr><th>Kind</th><th>Range</th></tr><tr><td>Round</td><td>Near</td></tr></table></article>`;

describe('fetch-url', () => {
  test('returns the response, without its cookies', async () => {
    const { url } = await site({ '/': serve('application/json', '{"a":1}', { 'set-cookie': 'id=secret' }) });
    const { text } = await call('fetch-url', { url });
    expect(JSON.parse(text)).toMatchObject({ status: 200, body: '{"a":1}', truncated: false });
    expect(text).not.toContain('secret');
    expect(JSON.parse((await call('fetch-url', { url, method: 'HEAD' })).text).body).toBe('');
  });

  test('only reads, and only where it may', async () => {
    const server = await site();
    const { url } = server;
    expect((await call('fetch-url', { url, method: 'DELETE' })).text).toContain('method');
    const headers = { 'X-HTTP-Method-Override': 'DELETE' };
    expect((await call('fetch-url', { url, headers })).text).toContain('only reads');
    expect((await call('fetch-url', { url }, { allowHosts: [] })).text).toContain('tools.web.allowHosts');
    expect(server.connections).toBe(0);
  });
});

describe('web-fetch', () => {
  test('returns the article as Markdown, with links from where the redirects ended', async () => {
    const { url } = await site({ '/': redirect('/bees/dance'), '/bees/dance': ARTICLE });
    const { text } = await call('web-fetch', { url });
    expect(text).toContain(`Title: Bees & dances\nURL: ${url}/bees/dance\n`);
    expect(text).toContain('## The dance');
    expect(text).toContain(`[More](${url}/bees/more)`);
    expect(text).toContain('```js\nif (a_b < 2) fly();\n```');
    expect(text).toMatch(/\| Round +\| Near +\|/);
    expect(text).not.toMatch(/Shop|track|base64/);
    expect((await call('web-fetch', { url, fullPage: true })).text).toContain(`[Shop](${url}/shop)`);
  });

  test.each([
    ['text', serve('text/plain', 'a_b <i>'), '\n\na_b <i>'],
    ['a binary file', serve('application/pdf', '%PDF'), 'is binary (application/pdf)'],
    ['a missing page', undefined, 'HTTP 404. No such page'],
    ['a long page', `<p>${prose}`, 'only its start'],
  ])('copes with %s', async (_, route, expected) => {
    const { url } = await site({ '/': route });
    expect((await call('web-fetch', { url }, { maxBytes: 100 })).text).toContain(expected);
  });

  test.each([
    ['nothing', '', ''],
    ['bare text', 'hello', 'hello'],
    ['deep nesting', `${'<div>'.repeat(5000)}deep`, 'deep'],
    ['very many elements', '<p>a</p>'.repeat(21_000), 'a\n'.repeat(21_000).trim()],
  ])('reads a page of %s', (_, html, markdown) =>
    expect(convertPage({ html, url: 'http://a.test', form: 'article' }).markdown).toBe(markdown),
  );

  test('falls back to a plain request when the renderer fails, and says so', async () => {
    const { url } = await site({ '/': ARTICLE });
    const { text } = await call('web-fetch', { url }, {}, { executablePath: '/no/such/chromium' });
    expect(text).toMatch(/scripts were not run.*Chromium did not start.*The dance/s);
  });
});

describe('web-search', () => {
  const found = { title: 'Bees', url: 'https://a.test/' };
  const json = (body) => serve('application/json', JSON.stringify(body));

  test('asks a private SearXNG, which stays closed to the other tools', async () => {
    const results = [{ url: 'magnet:x' }, { ...found, content: 'Buzz' }, found];
    const { url, requests } = await site({ '/search': json({ results }) });
    const web = { allowHosts: [], search: { provider: 'searxng', endpoint: url } };
    const { text } = await call('web-search', { query: 'a&format=csv', limit: 1 }, web);
    expect(JSON.parse(text)).toEqual({ results: [{ ...found, snippet: 'Buzz' }] });
    expect(requests[0].url).toBe('/search?q=a%26format%3Dcsv&format=json');
    expect((await call('fetch-url', { url }, web)).text).toContain('not a public address');
  });

  test('asks Brave with its key, and explains a failure', async () => {
    const { url, requests } = await site({
      '/': json({ type: 'search', web: { results: [{ ...found, description: 'Buzz' }] } }),
      '/none': json({ type: 'search' }),
    });
    const search = async (path) =>
      (
        await call(
          'web-search',
          { query: 'bees' },
          { search: { provider: 'brave', apiKey: 'key', endpoint: url + path } },
        )
      ).text;
    expect(JSON.parse(await search('/'))).toEqual({ results: [{ ...found, snippet: 'Buzz' }] });
    expect(requests[0].headers['x-subscription-token']).toBe('key');
    expect(await search('/none')).toBe('{"results":[]}');
    expect(await search('/wrong')).toContain('HTTP 404 without search results');
  });

  test('is not offered without an endpoint', async () => {
    const { offered } = await call('fetch-url', { url: 'nonsense' });
    expect(offered.filter((name) => name.startsWith('web'))).toEqual(['web-fetch']);
  });
});

describe.runIf(chromiumOnPath() || process.env.GANGLION_REQUIRE_BROWSER)(
  'the renderer',
  { timeout: 90_000 },
  () => {
    function render(url, options) {
      let handler;
      servePageRenderer(
        { handle: (_, given) => (handler = given) },
        { resolve, sandbox: false, timeoutMs: 60_000, ...options },
      );
      const fail = (reason) => Promise.reject(new Error(reason));
      return handler({ url }, { signal: new AbortController().signal, fail });
    }

    test("runs a page's scripts for web-fetch, with each of its requests under the guard", async () => {
      const inner = await site({ '/': 'private' });
      const page = await site({
        '/data': 'Loaded by a script',
        '/bounce': redirect(inner.url),
        '/': `<p id=out></p><img src="${inner.url}"><iframe src="/bounce"></iframe><script>
        new WebSocket('ws://${inner.host}');
        new Worker(URL.createObjectURL(new Blob(['fetch("${inner.url}")'])));
        Promise.allSettled(['${inner.url}', 'http://inner.test:${inner.port}', '/bounce'].map((url) => fetch(url)))
          .then(() => fetch('/data')).then((reply) => reply.text()).then((text) => { out.textContent = text; });
      </script>`,
      });
      const renderer = { allowHosts: [page.host], settleMs: 20_000, timeoutMs: 60_000 };
      const { text, offered } = await call(
        'web-fetch',
        { url: `http://page.test:${page.port}` },
        {},
        renderer,
      );
      expect(text).toContain('Loaded by a script');
      expect(inner.connections).toBe(0);
      expect(offered.join()).not.toContain('render');
    });

    test('refuses a page that redirects to a private address', async () => {
      const inner = await site();
      const { url, host } = await site({ '/': redirect(inner.url) });
      await expect(render(url, { allowHosts: [host] })).rejects.toThrow(
        `${inner.host} is not a public address`,
      );
      expect(inner.connections).toBe(0);
    });

    test('limits what a page loads, after decompression', async () => {
      const { url, host } = await site({
        '/': serve('text/html', gzipSync(' '.repeat(500_000)), { 'content-encoding': 'gzip' }),
      });
      await expect(render(url, { allowHosts: [host], maxTransferBytes: 50_000 })).rejects.toThrow(
        'maxTransferBytes',
      );
    });

    test('leaves a download to the plain request', async () => {
      const { url, host } = await site({ '/': serve('application/zip', 'PK') });
      expect(await render(url, { allowHosts: [host] })).toBeNull();
    });
  },
);
