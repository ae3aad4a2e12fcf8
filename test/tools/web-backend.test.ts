import { once } from 'node:events';
import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib';
import { describe, expect, test, vi } from 'vitest';
import { WebBackend } from '../../src/tools/web/backend.js';
import { DestinationGuard, isPublicAddress } from '../../src/tools/web/guard.js';
import { redirect, resolve, serve, site } from '../support/site.js';

const backend = (options = {}) => new WebBackend({ allowHosts: ['127.0.0.1'], resolve, ...options });
const get = async (route, options = {}) =>
  backend(options).request({ url: (await site({ '/': route })).url });
const forbidden = { code: 'TOOL_FORBIDDEN' };

describe('judging addresses, with no connection', () => {
  const admit = (host, allowHosts = [], addresses = []) =>
    new DestinationGuard({ allowHosts, resolve: () => addresses }).admit(new URL(`http://${host}`));

  test.each(
    `127.0.0.1 127.1 2130706433 0x7f.1 0177.0.0.1 0 10.1.2.3 172.31.0.1 192.168.0.1 169.254.1.1 100.64.0.1
    198.18.0.1 224.0.0.1 255.255.255.255 [::] [::1] [::ffff:10.0.0.1] [::ffff:7f00:1] [::127.0.0.1] [fe80::1]
    [fd00::1] [fec0::1] [ff02::1] [64:ff9b::a00:1] [64:ff9b:1::1] [2002:7f00:1::] [2001::1]`.split(/\s+/),
  )('refuses %s', (host) => expect(admit(host)).rejects.toMatchObject(forbidden));

  test.each(['8.8.8.8', '172.32.0.1', '2606:4700::1', '::ffff:8.8.8.8', '64:ff9b::808:808'])(
    '%s is public',
    (address) => expect(isPublicAddress(address)).toBe(true),
  );

  test.each(['10.0.0.1', 'fe80::1%eth0', '::8.8.8.8'])('refuses a name that also leads to %s', (address) =>
    expect(admit('a.test', [], ['8.8.8.8', address])).rejects.toMatchObject(forbidden),
  );

  test.each([
    ['Wiki.Test', 'wiki.test:81', 'x.wiki.test'],
    ['wiki.test:80', 'wiki.test', 'wiki.test:81'],
    ['10.0.0.0/8', 'wiki.test', '[fd00::1]'],
    ['::1', '[0::1]:81', '127.0.0.1'],
    ['10.0.0.1', '[::ffff:10.0.0.1]', '10.0.0.2'],
  ])('allowing %s admits %s but not %s', async (entry, admitted, refused) => {
    await expect(admit(admitted, [entry], ['10.0.0.1'])).resolves.toHaveProperty('lookup');
    await expect(admit(refused, [entry], ['10.0.0.1'])).rejects.toMatchObject(forbidden);
  });

  test.each(['http://a.test', '*.test', '10.0.0.0/99', ''])('%j is no entry of allowHosts', (entry) =>
    expect(() => backend({ allowHosts: [entry] })).toThrow(/allowHosts.0: expected a host/),
  );
});

test('refuses loopback however it is spelt, directly and after a redirect', async () => {
  const inner = await site();
  for (const host of ['127.0.0.1', '0x7f.1', '2130706433', '[::ffff:127.0.0.1]', 'inner.test']) {
    const url = `http://${host}:${inner.port}`;
    const outer = await site({ '/': redirect(url) });
    const web = backend({ allowHosts: [outer.host] });
    await expect(web.request({ url })).rejects.toMatchObject(forbidden);
    await expect(web.request({ url: outer.url })).rejects.toMatchObject(forbidden);
    expect(outer.requests).toHaveLength(1);
  }
  expect(inner.connections).toBe(0);
});

test('connects to the address that it judged, without asking again', async () => {
  const { port, requests } = await site({ '/': 'hello' });
  const counted = vi.fn(resolve);
  expect((await backend({ resolve: counted }).request({ url: `http://a.test:${port}` })).text).toBe('hello');
  expect(counted).toHaveBeenCalledOnce();
  expect(requests[0].headers.host).toBe(`a.test:${port}`);
});

test('carries credentials within an origin and not beyond it', async () => {
  const other = await site({ '/': 'there' });
  const first = await site({ '/': redirect('/next'), '/next': redirect(other.url) });
  const headers = { Cookie: 'a=b', 'X-Api-Key': 'key', Accept: 'text/x' };
  await backend().request({ url: `http://me:p%40ss@${first.host}`, headers });
  expect(first.requests[1].headers).toMatchObject({
    cookie: 'a=b',
    authorization: `Basic ${btoa('me:p@ss')}`,
  });
  expect(Object.keys(other.requests[0].headers).sort().join()).toBe(
    'accept,accept-encoding,connection,host,user-agent',
  );
});

test.each([
  [302, 'GET', undefined],
  [303, 'GET', undefined],
  [307, 'POST', '2'],
])('a POST redirected by %i goes on as %s', async (status, method, length) => {
  const { url, requests } = await site({ '/': redirect('/next', status) });
  await backend().request({ url, method: 'POST', body: '{}' });
  expect([requests[1].method, requests[1].headers['content-length']]).toEqual([method, length]);
});

test('ends a redirect loop, and follows none to another scheme', async () => {
  await expect(get(redirect('/'))).rejects.toThrow('redirected more than 5 times');
  await expect(get(redirect('/'), { maxRedirects: 2 })).rejects.toThrow('redirected more than 2 times');
  await expect(get(redirect('data:text/plain,x'))).rejects.toThrow('is not a web address');
});

test.each([
  ['identity', (text) => text],
  ['gzip', gzipSync],
  ['deflate', deflateSync],
  ['gzip, br', (text) => brotliCompressSync(gzipSync(text))],
])('limits the size after decoding %s', async (coding, compress) => {
  const route = serve('text/plain', compress('é'.repeat(500_000)), { 'content-encoding': coding });
  expect(await get(route, { maxBytes: 101 })).toMatchObject({ text: 'é'.repeat(50), truncated: true });
  expect((await get(route, { maxBytes: 1_000_000 })).truncated).toBe(false);
});

test('reports a body that is damaged or cut off', async () => {
  await expect(get(serve('text/plain', 'plain', { 'content-encoding': 'gzip' }))).rejects.toThrow(
    'header check',
  );
  await expect(get((response) => response.write('a', () => response.destroy()))).rejects.toThrow('failed');
});

test('gives up on a body or a resolver that never ends', async () => {
  const timeout = { code: 'TOOL_TIMEOUT' };
  await expect(get((response) => response.write('a'), { timeoutMs: 50 })).rejects.toMatchObject(timeout);
  const stuck = backend({ timeoutMs: 20, resolve: () => new Promise(() => {}) });
  await expect(stuck.request({ url: 'http://a.test' })).rejects.toMatchObject(timeout);
});

test('cancelling closes the connection', async () => {
  const controller = new AbortController();
  let closed;
  const { url } = await site({
    '/': (response) => {
      closed = once(response, 'close');
      controller.abort(new Error('enough'));
    },
  });
  await expect(backend().request({ url, signal: controller.signal })).rejects.toThrow('enough');
  await closed;
});

test.each([
  ['text/plain; charset=ISO-8859-1', Buffer.from([0x80, 0xe9]), '€é'],
  ['text/html', Buffer.from('<meta charset=shift_jis>\x93\xfa', 'latin1'), '<meta charset=shift_jis>日'],
  ['text/plain; charset=utf-8', Buffer.from('\ufeffhé', 'utf16le'), 'hé'],
  ['text/plain; charset=nonsense', '<meta charset=gbk>é', '<meta charset=gbk>é'],
  ['application/octet-stream', Buffer.from([1, 0, 2]), undefined],
])('decodes %s', async (type, body, text) => expect((await get(serve(type, body))).text).toBe(text));
