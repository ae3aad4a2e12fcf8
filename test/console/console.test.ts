import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { expect, onTestFinished, test } from 'vitest';
import { deferred } from '../../src/util/waiting.js';
import { useBrowser } from '../support/browser.js';
import { addTool, callTo, lastText, scriptedEngine, testNeuron, untilAbort } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { CLI } from '../support/processes.js';

const MARKUP = '<img src=x onerror=alert(1)>';
const newPage = useBrowser();

async function openConsole(context, engine) {
  const page = await newPage(context);
  // Without a GPU, an animation keeps a core busy.
  await page.emulateMedia({ reducedMotion: 'reduce' });
  const errors = [];
  page.on('console', (message) => message.type() === 'error' && errors.push(message.text()));
  page.on('pageerror', (error) => errors.push(error.message));
  const listener = await engine.listen({ port: 0 });
  const token = await engine.issueToken({
    userId: 'ada',
    uses: ['sessions', 'tasks', 'admin'],
    scopes: ['read', 'write'],
  });
  await page.goto(`${listener.url}/console#token=${token}`);
  const say = async (text) => {
    await page.getByLabel('Message').fill(text);
    await page.keyboard.press('Enter');
  };
  const untilLit = (state) => page.locator(`[data-state="${state}"][data-active="true"]`).waitFor();
  return { page, errors, listener, say, untilLit };
}

test('a message is sent, the light moves, a tool is approved, and the answer is read', async (context) => {
  const { engine } = scriptedEngine(
    [callTo('refund', { order: MARKUP }), (request) => `It says: ${lastText(request)}`],
    { hooks: { writeHookTimeout: 60_000 } },
  );
  await addTool(engine, 'refund', ({ order }) => `${order} is refunded`, { requiresApproval: true });
  const planned = deferred();
  engine.hooks.register('beforePlanning', () => planned.promise);
  const { page, errors, say, untilLit } = await openConsole(context, engine);
  await page.getByText('No sessions yet.').waitFor();
  expect(page.url()).toMatch(/\/console\/$/);

  await say(`Refund ${MARKUP}`);
  await untilLit('planning');
  planned.resolve();
  await untilLit('execution');
  await page.getByRole('button', { name: 'Approve' }).press('Enter');
  await untilLit('done');
  await page.getByText(`It says: ${MARKUP} is refunded`).waitFor();
  expect(await page.locator('main img').count()).toBe(0);
  expect(errors).toEqual([]);
});

test('a call is denied, a run is cancelled, and a lost server is shown and found again', async (context) => {
  const ran = [];
  const { engine } = scriptedEngine([
    callTo('refund'),
    'Left alone.',
    (_, { signal }) => untilAbort(signal),
    'Back again.',
  ]);
  await addTool(engine, 'refund', () => ran.push(1), { requiresApproval: true });
  const { page, listener, say, untilLit } = await openConsole(context, engine);

  await say('Refund it');
  await page.getByRole('button', { name: 'Deny' }).click();
  await page.getByText('Left alone.').waitFor();
  expect(ran).toEqual([]);

  await say('Think for ever');
  await untilLit('execution');
  await page.getByRole('button', { name: 'Cancel run' }).click();
  await page.getByRole('log').getByText('failed', { exact: true }).waitFor();

  await listener.close();
  await page.getByText('Disconnected.').waitFor();
  await engine.listen({ port: Number(new URL(listener.url).port) });
  await page.getByText('Disconnected.').waitFor({ state: 'detached' });
  await say('Hello?');
  await page.getByText('Back again.').waitFor();

  await page.setViewportSize({ width: 360, height: 700 });
  const [list, session] = await Promise.all(
    ['.sessions > nav', 'button.session'].map((selector) => page.locator(selector).boundingBox()),
  );
  expect(session.y + session.height).toBeLessThan(list.y + list.height);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);

  await engine.sessions.delete((await engine.sessions.list())[0].sessionId);
  await page.getByRole('button', { name: 'Neurons' }).click();
  await page.getByRole('button', { name: 'Sessions' }).click();
  await page.getByText('No sessions yet.').waitFor();
  await page.getByText('There is no session').waitFor();
});

test('neurons, queues and parked tasks are shown, and a task is retried', async (context) => {
  const { engine } = scriptedEngine([]);
  let attempts = 0;
  await testNeuron(engine, { type: 'core/flaky' }, () => {
    if (attempts++ === 0) throw new Error(MARKUP);
    return 'mended';
  });
  const taskId = await engine.tasks.submit('core/flaky', {}, { maxAttempts: 1 });
  await engine.tasks.submit('core/unserved');
  const { page, errors } = await openConsole(context, engine);
  await page.getByRole('button', { name: 'Neurons' }).click();

  const textOf = (name) => page.getByRole('region', { name }).innerText();
  await expect.poll(() => textOf('Parked tasks')).toContain(MARKUP);
  expect(await textOf('Neurons')).toMatch(/ready\s+core\/flaky\s+0 of \d/);
  expect(await textOf('Queues')).toMatch(/core\/unserved\s+1 no neuron/);
  await page.getByRole('button', { name: `Retry ${taskId}` }).click();
  await page.getByText('No task is parked.').waitFor();
  expect(await engine.tasks.result(taskId)).toBe('mended');
  expect(errors).toEqual([]);
});

test('a wrong token leads back to the form, and only the built files are served', async (context) => {
  const { page, listener } = await openConsole(context, scriptedEngine([]).engine);
  await page.getByRole('button', { name: 'Sign out' }).click();
  await page.getByLabel('Token').fill('wrong');
  await page.keyboard.press('Enter');
  await expect.poll(() => page.locator('.sign-in').getByRole('alert').innerText()).toMatch(/token/i);
  expect((await fetch(`${listener.url}/console/..%2Findex.js`)).status).toBe(404);
});

test('ganglion inspect prints the inspector, and a link that signs in once', async (context) => {
  const page = await newPage(context);
  const server = spawn(process.execPath, [...CLI, 'inspect', '--port', '0'], { cwd: scratchFolder() });
  onTestFinished(() => void server.kill('SIGKILL'));
  const lines = [];
  createInterface(server.stderr).on('line', (line) => lines.push(line));
  const [url] = await once(createInterface(server.stdout), 'line');
  await expect.poll(() => lines.join('\n')).toMatch(/Stately inspector: http.*Console: http/s);
  const [, link, code] = /Console: (\S+#code=(\S+))/.exec(lines.join('\n'));
  const statusWith = async (token) =>
    (await fetch(`${url}/v1/neurons`, { headers: { authorization: `Bearer ${token}` } })).status;
  expect(await statusWith(code)).toBe(401);

  await page.goto(link);
  await page.getByText('No sessions yet.').waitFor();
  expect(page.url()).toBe(`${url}/console/`);
  const token = await page.evaluate(() => sessionStorage.getItem('ganglion-token'));
  expect(await statusWith(token)).toBe(200);
  expect(lines.join('\n')).not.toContain(token);

  await Promise.all([page.waitForResponse('**/sign-in'), page.goto(link)]);
  await page.reload();
  await page.getByText('No sessions yet.').waitFor();

  const latecomer = await newPage(context);
  await latecomer.goto(link);
  await latecomer.getByText('This sign-in link has been used').waitFor();
});
