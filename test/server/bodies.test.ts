import { expect, test } from 'vitest';
import { lastText, scriptedEngine } from '../support/engine.js';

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

test('a page on another origin can read Retry-After', async () => {
  const { headers } = await (await api())('s/cancel');
  expect(headers.get('access-control-expose-headers')).toBe('retry-after');
});
