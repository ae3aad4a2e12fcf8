import { expect, test } from 'vitest';
import { PHASES } from '../../src/protocol/chunks.js';
import { deferred } from '../../src/util/waiting.js';
import { PASS, planningEngine, plans, READS, step } from '../plans/script.js';
import { useBrowser } from '../support/browser.js';
import { addTool, scriptedEngine } from '../support/engine.js';

const newPage = useBrowser();
const MARKUP = '<img src=x onerror=alert(1)>';
const SAY = { id: 'say', kind: 'answer', description: MARKUP, dependsOn: ['a', 'b'] };
const ANN = { sessionId: 's', principal: { userId: 'ann' } };
const poll = (read) => expect.poll(read, { timeout: 30_000 });

/** The console, signed in, with readers of what its run panel shows. */
async function openConsole(context, engine) {
  const page = await newPage(context);
  const problems: string[] = [];
  page.on('console', (message) => message.type() === 'error' && problems.push(message.text()));
  page.on('pageerror', ({ message }) => problems.push(message));
  const { url } = await engine.listen({ port: 0 });
  const token = await engine.issueToken({ userId: 'ann', uses: ['sessions'], scopes: ['read', 'write'] });
  await page.emulateMedia({ reducedMotion: 'reduce' });
  await page.setViewportSize({ width: 1400, height: 1000 });
  await page.goto(`${url}/console/#token=${token}`);
  const data = (selector, name) => () =>
    page.locator(selector).evaluateAll((all, key) => all.map(({ dataset }) => dataset[key]), name);
  return {
    page,
    problems,
    active: data('[data-active="true"]', 'state'),
    visited: data('[data-visited="true"]', 'state'),
    statuses: data('[data-step]', 'status'),
  };
}

test('a planned run is followed through its review, its steps and its end', async (context) => {
  const plan = plans([step('a', 'slow'), step('b', 'look'), SAY]);
  const { engine } = await planningEngine([plan, { text: 'Seen', usage: { input: 77, output: 5 } }, PASS]);
  const slow = deferred();
  await addTool(engine, 'slow', () => slow.promise, READS);
  const { page, problems, active, visited, statuses } = await openConsole(context, engine);
  await page.getByLabel('Review a plan first').check();
  await page.getByLabel('Message').fill('plan it');
  await page.keyboard.press('Enter');

  await poll(active).toEqual(['review']);
  await poll(statuses).toEqual(['pending', 'pending', 'pending']);
  expect(await visited()).toEqual([...PHASES.slice(0, 6), 'review']);
  await page.getByRole('button', { name: /^Approve/ }).click();
  await poll(statuses).toEqual(['running', 'completed', 'pending']);
  expect(await active()).toEqual(['execution']);
  await poll(() => page.getByRole('row', { name: /^slow/ }).allTextContents()).toEqual([
    expect.stringMatching(/open$/),
  ]);
  slow.resolve('at last');
  await poll(active).toEqual(['done']);
  await poll(statuses).toEqual(['completed', 'completed', 'completed']);
  await page.getByRole('row', { name: /77 in, 5 out · step say/ }).waitFor();

  const [a, b, say] = await Promise.all(
    ['a', 'b', 'say'].map((id) => page.locator(`[data-step=${id}]`).boundingBox()),
  );
  expect([a.y === b.y, a.x !== b.x, say.y > a.y + a.height]).toEqual([true, true, true]);
  expect(await page.locator('.run-plan .run-arrow').count()).toBe(2);
  expect(await page.locator('[data-step=say]').textContent()).toContain(MARKUP);
  expect(problems).toEqual([]);
}, 90_000);

test('a past run is drawn from its journal, with the steps that failed or were skipped', async (context) => {
  const { engine } = await planningEngine(
    [plans([step('a', 'broken'), step('b', 'look', { dependsOn: ['a'] }), SAY])],
    {
      validation: { maxRetries: 0 },
    },
  );
  await addTool(engine, 'broken', () => Promise.reject(new Error('No.')), READS);
  await engine.run('plan it', ANN);
  const { page, active, visited, statuses } = await openConsole(context, engine);
  await page.locator('button.session').click();
  await poll(statuses).toEqual(['failed', 'skipped', 'skipped']);
  await poll(active).toEqual(['done']);
  expect(await visited()).toEqual([...PHASES, 'done']);
  expect(await page.locator('[data-kind=phase] th').allInnerTexts()).toEqual(PHASES);
  expect(await page.locator('[data-failed=true]').first().innerText()).toContain('broken');
}, 90_000);

test('an old turn is found, and a timeline that failed to load can be tried again', async (context) => {
  const replies = Array.from({ length: 22 }, (_, index) => ({
    text: 'Hi',
    usage: { input: 100 + index, output: 1 },
  }));
  const { engine } = scriptedEngine(replies);
  for (const _ of replies) await engine.run('Hi', ANN);
  const { page } = await openConsole(context, engine);
  await page.route(/limit=20/, (route) => route.abort());
  await page.locator('button.session').click();
  await page.getByRole('button', { name: 'Show this run' }).first().click();
  await page.locator('article[aria-current=true]:first-child').waitFor();
  await page.getByText('The timeline could not be loaded.').waitFor();
  await page.unrouteAll();
  await page.getByRole('button', { name: 'Try again' }).click();
  await poll(() => page.locator('[data-kind=model-call] small').allInnerTexts()).toEqual(['100 in, 1 out']);
  expect(await page.locator('.run-plan, .run-error').count()).toBe(0);
}, 90_000);
