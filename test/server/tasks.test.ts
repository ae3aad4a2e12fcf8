import { setImmediate } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { testEngine, testNeuron } from '../support/engine.js';

async function served() {
  const engine = testEngine();
  const { url } = await engine.listen({ port: 0 });
  /** A caller with a token of its own. A request with a body is a POST. */
  const caller = async (who) => {
    const token = await engine.issueToken({ uses: ['tasks'], ...who });
    const send = async (path, body?) => {
      const response = await fetch(`${url}/v1${path}`, {
        method: body ? 'POST' : 'GET',
        headers: { authorization: `Bearer ${token}`, 'content-type': 'application/json' },
        body: JSON.stringify(body),
      });
      const text = await response.text();
      return { status: response.status, body: text.startsWith('{') ? JSON.parse(text) : text };
    };
    return Object.assign(send, { token });
  };
  return { engine, caller };
}

test('a task is submitted once under its id, waited for, and streamed', async () => {
  const { engine, caller } = await served();
  const api = await caller({ service: true });
  const task = { type: 'core/echo', input: [1], taskId: 'a/b c' };
  expect(await api('/tasks', task)).toEqual({ status: 202, body: { taskId: 'a/b c', status: 'pending' } });
  await testNeuron(engine, { type: 'core/echo' }, async (input, context) => {
    await context.progress({ percent: 50 });
    return input;
  });
  const outcome = { taskId: 'a/b c', status: 'completed', output: [1] };
  expect((await api('/tasks/a%2Fb%20c/result')).body).toEqual(outcome);
  expect((await api('/tasks', { ...task, input: [2], wait: true })).body).toEqual(outcome);
  const { body } = await api('/tasks', { type: 'core/echo', stream: true });
  expect(body.match(/(?<=^event: ).*/gm)).toEqual(['accepted', 'progress', 'outcome']);
});

test("a token reaches only its own user's or organisation's tasks", async () => {
  const { caller } = await served();
  const [alice, bob, acme, other] = await Promise.all(
    [{ userId: 'alice', orgId: 'acme' }, { userId: 'bob' }, { orgId: 'acme' }, { orgId: 'other' }].map(
      caller,
    ),
  );
  await alice('/tasks', { type: 'core/echo', taskId: 't' });
  for (const stranger of [bob, other]) {
    for (const path of ['', '/result', '/events'])
      expect((await stranger(`/tasks/t${path}`)).status).toBe(404);
    for (const path of ['cancel', 'retry']) expect((await stranger(`/tasks/t/${path}`, {})).status).toBe(404);
    expect((await stranger('/tasks')).body.tasks).toEqual([]);
    expect((await stranger('/tasks', { type: 'core/own', taskId: 't' })).status).toBe(202);
    expect((await stranger('/tasks/t')).body.type).toBe('core/own');
    expect((await stranger('/tasks/t/cancel', {})).body).toEqual({ changed: true });
    for (const claim of [
      { onBehalfOf: 'alice' },
      { orgId: 'acme' },
      { type: 'user/alice/x' },
      { type: 'org/acme/x' },
    ])
      expect((await stranger('/tasks', { type: 'core/echo', ...claim })).status).toBe(403);
  }
  expect((await bob('/tasks?onBehalfOf=alice')).status).toBe(403);
  expect((await acme('/tasks?onBehalfOf=alice')).body.tasks).toMatchObject([{ id: 't', status: 'pending' }]);
  expect((await alice('/tasks/t/cancel', {})).body).toEqual({ changed: true });
  expect(await alice('/tasks/t/result')).toMatchObject({
    status: 200,
    body: { error: { code: 'CANCELLED' } },
  });
});

test('a bad submission is refused with what is wrong', async () => {
  const api = await (await served()).caller({ service: true });
  for (const [bad, named] of [
    [{ timeout: 1 }, 'timeoutMs'],
    [{ maxAttempts: 0 }, 'maxAttempts'],
    [{ taskId: '..' }, 'taskId'],
  ]) {
    const refusal = { status: 400, body: { error: { message: expect.stringContaining(named) } } };
    expect(await api('/tasks', { type: 'core/echo', ...bad })).toMatchObject(refusal);
  }
});

test('only an admin lists neurons, and revokes capabilities and tokens', async () => {
  const { engine, caller } = await served();
  const [admin, client] = [await caller({ service: true, uses: ['admin'] }), await caller({ service: true })];
  const type = 'core/echo';
  expect((await client('/neurons')).status).toBe(403);
  for (const path of ['/tokens/revoke', '/capabilities/revoke', '/capabilities/restore'])
    expect((await client(path, { type })).status).toBe(403);

  await admin('/capabilities/revoke', { type, reason: 'retired' });
  await expect(testNeuron(engine, { type }, () => 1)).rejects.toThrow('revoked core/echo');
  await admin('/capabilities/restore', { type });
  await testNeuron(engine, { type }, () => 1, { neuronId: 'back' });
  expect((await admin('/neurons')).body.neurons).toMatchObject([{ neuronId: 'back' }]);

  await admin('/tokens/revoke', { token: client.token });
  expect((await client('/tasks')).status).toBe(401);
});

test('a wait for a task ends when its token is revoked, and the task goes on', async () => {
  const { engine, caller } = await served();
  const [ann, admin] = [await caller({ userId: 'ann' }), await caller({ service: true, uses: ['admin'] })];
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const waited = ann('/tasks', { type: 'core/echo', wait: true });
  const streamed = ann('/tasks', { type: 'core/echo', stream: true });
  while ((await engine.tasks.list()).length < 2) await setImmediate();
  await admin('/tokens/revoke', { token: ann.token });
  vi.advanceTimersByTime(15_000);
  expect((await waited).status).toBe(401);
  expect((await streamed).body).toMatch(/event: error\n.*UNAUTHORIZED/);
  expect(await engine.tasks.list({ status: 'pending' })).toHaveLength(2);
});
