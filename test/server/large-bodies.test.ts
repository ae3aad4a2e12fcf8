import { expect, test } from 'vitest';
import { BodyRoom } from '../../src/server/body-room.js';
import { nextTurn } from '../../src/util/pause.js';
import { deferred } from '../../src/util/waiting.js';
import { lastText, scriptedEngine } from '../support/engine.js';

async function api(who = { service: true }) {
  const { engine, model } = scriptedEngine([lastText]);
  const { url } = await engine.listen({ port: 0 });
  const token = await engine.issueToken({
    ...who,
    uses: ['sessions', 'tasks', 'neuron', 'providers', 'admin'],
  });
  const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' };
  const post = async (path, body) => {
    const response = await fetch(url + path, { method: 'POST', headers, body });
    return { status: response.status, text: await response.text() };
  };
  return { url, post, engine, model };
}

const refusal = (status, words) => ({ status, text: expect.stringContaining(words) });
const chat = (messages) => JSON.stringify({ model: 'ganglion', messages });

test('every route that takes a body refuses one that is too deep', async () => {
  const { url, post } = await api();
  const { paths } = await (await fetch(`${url}/openapi.json`)).json();
  const posted = Object.keys(paths).filter((path) => paths[path].post);
  expect(posted.length).toBeGreaterThan(15);
  for (const path of posted)
    expect(await post(path.replace(/\{\w+\}/g, 'x'), '['.repeat(257)), path).toEqual(
      refusal(413, '256 levels'),
    );
});

test('values are counted, and a task may have more of them than a message', async () => {
  const { post, engine } = await api({ orgId: 'acme' });
  const list = (count) => `[${'{},'.repeat(count)}0]`;
  for (const path of ['/v1/sessions', '/v1/chat/completions', '/neuron/register'])
    expect(await post(path, list(170_000))).toEqual(refusal(413, 'more than 500000 values'));
  const task = (input) => post('/v1/tasks', `{"type":"a/b","input":${input}}`);
  expect(await task(list(340_000))).toEqual(refusal(413, 'more than 1000000 values'));
  expect(await engine.tasks.list()).toEqual([]);
  expect((await task(list(170_000))).status).toBe(202);
  const operators = await (await api()).post('/v1/tasks', `{"type":"a/b","input":${list(340_000)}}`);
  expect(operators.status).toBe(202);
  expect((await task(JSON.stringify('[{\\"'.repeat(700_000)))).status).toBe(202);
});

test('a large body keeps its characters, and its faults are named', async () => {
  const { post } = await api();
  const input = 'é€😀 '.repeat(7_000).trim();
  const body = JSON.stringify({ input });
  expect(JSON.parse((await post('/v1/sessions', `\uFEFF${body}`)).text).output.content).toBe(input);
  expect(await post('/v1/sessions', Buffer.from(`"${'é'.repeat(70_000)}"`, 'latin1'))).toEqual(
    refusal(400, 'UTF-8'),
  );
  expect(await post('/v1/sessions', body.slice(0, -1))).toEqual(refusal(400, 'not valid JSON'));
});

test('a refusal is short, whatever was sent', async () => {
  const { post, model } = await api();
  const huge = 'x'.repeat(500_000);
  const keys = Object.fromEntries(Array.from({ length: 20_000 }, (_, n) => [`k${n}`, 0]));
  for (const [path, body, words] of [
    ['/v1/sessions', JSON.stringify({ input: 'a', [huge]: 1 }), 'is not a known key'],
    ['/v1/sessions', JSON.stringify({ input: 'a', budget: keys }), 'budget.k9 is not'],
    ['/v1/sessions', JSON.stringify({ input: 'a', effort: huge }), 'effort must be one of'],
    ['/v1/tokens/revoke', JSON.stringify({ token: huge }), 'token: Too big'],
    ['/v1/chat/completions', JSON.stringify({ model: `ganglion/${huge}` }), 'at most 1000 characters'],
    ['/v1/chat/completions', chat(Array(10_001).fill({ role: 'user' })), 'messages: Too big'],
    ['/v1/chat/completions', chat([{ role: huge }]), 'messages.0.role must be one of'],
    [
      '/v1/chat/completions',
      chat(Array(400).fill({ role: 'user', content: Array(1_000).fill(0) })),
      'messages.0.content.9',
    ],
  ]) {
    const answer = await post(path, body);
    expect(answer).toEqual(refusal(400, words));
    expect(answer.text.length).toBeLessThan(2_000);
  }
  expect(model.requests).toEqual([]);
});

test('a body waits until another has made room, and is refused if none can', async () => {
  const [first, looked] = [deferred(), deferred()];
  const room = new BodyRoom(() => {
    if (events.length > 0) looked.resolve();
    return 6_000;
  });
  const events = [];
  const admit = (name, length, answered) =>
    room.admit(name, length, answered, () => ({
      text: 'a'.repeat(length),
      values: 1,
      build: () => events.push(name),
    }));
  await admit('first', 1_000, first.promise);
  const second = admit('second', 1_000, Promise.resolve());
  await looked.promise;
  await nextTurn();
  await nextTurn();
  events.push('first answered');
  first.resolve();
  await second;
  await expect(admit('huge', 2_000, Promise.resolve())).rejects.toMatchObject({ code: 'OVERLOADED' });
  await admit('small', 10, Promise.resolve());
  expect(events).toEqual(['first', 'first answered', 'second', 'small']);
});
