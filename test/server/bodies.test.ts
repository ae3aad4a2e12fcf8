import { Server } from 'node:http';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { deferred } from '../../src/util/waiting.js';
import { lastText, scriptedEngine } from '../support/engine.js';
import { png } from '../support/images.js';
import { clientOf } from './session-client.js';

const MESSAGE = '{"input":"café"}';

async function api() {
  const { engine } = scriptedEngine(Array(5).fill(lastText), { gateway: { corsOrigins: ['*'] } });
  const { url } = await engine.listen({ port: 0 });
  const authorization = `Bearer ${await engine.issueToken({ userId: 'ann', uses: ['sessions'] })}`;
  return async (path, body?, { method = 'POST', type = 'application/json' } = {}) => {
    const headers = { authorization, 'content-type': type, origin: 'https://app.test' };
    const response = await fetch(`${url}/v1/sessions/${path}`, { method, headers, body });
    return { status: response.status, headers: response.headers, ...(await response.json()) };
  };
}

test('a body is read in UTF-8 or UTF-16, and may be empty though it has a type', async () => {
  const send = await api();
  for (const body of [MESSAGE, `\uFEFF${MESSAGE}`, Buffer.from(`\uFEFF${MESSAGE}`, 'utf16le')])
    expect((await send('s/messages', body)).output.content).toBe('café');
  expect(await send('s/cancel')).toMatchObject({ status: 200, changed: false });
  expect(await send('s', undefined, { method: 'DELETE' })).toMatchObject({ status: 200, changed: true });
});

test('a request that cannot be read is refused with its cause, and no character is replaced', async () => {
  const send = await api();
  for (const [answer, cause] of [
    [await send('s/messages', Buffer.from(MESSAGE, 'latin1')), 'not valid UTF-8'],
    [await send('s/messages', '{"input":"a",}'), 'comma'],
    [await send('s/messages', MESSAGE, { type: 'text/plain' }), 'Content-Type: application/json'],
    [await send('%E0%A4/messages', MESSAGE), 'Percent-encode'],
  ])
    expect(answer).toMatchObject({
      status: 400,
      error: { code: 'INVALID_INPUT', message: expect.stringContaining(cause) },
    });
});

test('a request has five minutes to arrive, and its answer any time', async () => {
  const { listen } = Server.prototype;
  const spy = vi.spyOn(Server.prototype, 'listen').mockImplementation(function (...args) {
    expect(this.requestTimeout).toBe(300_000);
    Object.assign(this, { requestTimeout: 500, headersTimeout: 500, connectionsCheckingInterval: 20 });
    return listen.apply(this, args);
  });
  onTestFinished(() => spy.mockRestore());
  const gate = deferred();
  const { engine, model } = scriptedEngine([() => gate.promise]);
  const { url } = await engine.listen({ port: 0 });
  const token = await engine.issueToken({ userId: 'ann', uses: ['sessions'] });
  const patient = clientOf(url, token)('/sessions', { input: 'Hi' });
  await expect.poll(() => model.requests).toHaveLength(1);

  const slow = connect(Number(new URL(url).port), '127.0.0.1');
  slow.write(
    `POST /v1/sessions HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer ${token}\r\nContent-Type: application/json\r\nContent-Length: 99\r\n\r\n{`,
  );
  expect(await text(slow)).toMatch(/^HTTP\/1.1 408/);
  gate.resolve('At last');
  expect((await patient).body.output.content).toBe('At last');
});

test('a page on another origin can read Retry-After', async () => {
  const { headers } = await (await api())('s/cancel');
  expect(headers.get('access-control-expose-headers')).toBe('retry-after');
});

test("a phone's photo of 12 MiB needs no setting, and a client may set effort but no provider options", async () => {
  const { engine, model } = scriptedEngine(['Seen.', 'Seen again.']);
  const { url } = await engine.listen({ port: 0 });
  const token = await engine.issueToken({ userId: 'ann', uses: ['sessions', 'providers'] });
  const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' };
  const post = (path, body) =>
    fetch(`${url}/v1/${path}`, { method: 'POST', headers, body: JSON.stringify(body) });
  const data = png(4032, 3024, 12 * 2 ** 20);
  const providerOptions = { mock: { model: 'dear' } };

  expect((await post('sessions', { input: 'Hi', providerOptions })).status).toBe(400);
  expect((await post('sessions', { input: 'Hi', effort: 'huge' })).status).toBe(400);
  const sent = await post('sessions', { input: [{ type: 'image', data }], effort: 'low' });
  expect(await sent.json()).toMatchObject({ output: { content: 'Seen.' } });
  const content = [{ type: 'image_url', image_url: { url: `data:image/png;base64,${data}` } }];
  const chat = { model: 'ganglion', messages: [{ role: 'user', content }], reasoning_effort: 'high' };
  expect((await post('chat/completions', { ...chat, providerOptions })).status).toBe(200);
  expect(model.requests.map((request) => [request.effort, request.providerOptions])).toEqual([
    ['low', undefined],
    ['high', undefined],
  ]);
});
