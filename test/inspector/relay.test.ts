import { once } from 'node:events';
import { createWebSocketInspector } from '@statelyai/inspect';
import { startInspectorRelay } from 'ganglion';
import { machines, toMermaid } from 'ganglion/machines';
import { Neuron } from 'ganglion/neuron';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { createMachine } from 'xstate';
import { useBrowser } from '../support/browser.js';
import { scriptedEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { runCli } from '../support/processes.js';

const newPage = useBrowser();

async function startRelay(options) {
  const relay = await startInspectorRelay(options);
  onTestFinished(() => relay.close());
  return relay;
}

async function view({ url }) {
  const events = [];
  const socket = new WebSocket(`${url.replace('http', 'ws')}view`);
  await once(
    socket.on('message', (data) => events.push(JSON.parse(data))),
    'open',
  );
  const actor = (name) => events.find((event) => event.type === '@xstate.actor' && name.test(event.name));
  const stateOf = (name) =>
    events.findLast(({ snapshot, sessionId }) => snapshot && sessionId === actor(name)?.sessionId)?.snapshot
      .value;
  return { events, actor, stateOf };
}

test("every actor appears under a readable id, from this process and through Stately's own client", async () => {
  const relay = await startRelay();
  const { actor, stateOf } = await view(relay);
  const { engine } = scriptedEngine(['Hello.'], { inspect: relay.inspect });
  const remote = createWebSocketInspector({ url: relay.feedUrl });
  const neuron = new Neuron({ neuronId: 'n1', transport: engine.neuronTransport(), inspect: remote.inspect });
  onTestFinished(async () => {
    await neuron.stop();
    remote.stop();
  });
  neuron.handle({ type: 'core/echo', scope: 'any', concurrency: 1 }, (input) => input);
  await neuron.start();
  await engine.tasks.run('core/echo', 1);
  await engine.run('Hi', { sessionId: 'alice' });

  const names = [/^session:alice$/, /^pipeline$/, /^tool-loop:/, /^neuron:n1$/, /^lease:/, /^connection:n1$/];
  await expect
    .poll(() => names.map(stateOf))
    .toEqual(['idle', 'done', 'answered', { ready: 'listening' }, 'settled', 'ready']);
  expect(actor(/^pipeline$/).parentId).toBe(actor(/^session:alice$/).sessionId);
  expect(actor(/^connection/).sessionId.split('/')[0]).not.toBe(actor(/^neuron/).sessionId.split('/')[0]);
});

test('a late viewer gets whole definitions and the last states', async () => {
  const relay = await startRelay();
  const early = await view(relay);
  const { engine } = scriptedEngine(Array(20).fill('Hello.'), { inspect: relay.inspect });
  for (let turn = 0; turn < 20; turn++) await engine.run('Hi', { sessionId: 'alice' });
  await expect.poll(() => early.events.length).toBeGreaterThan(1_000);

  const late = await view(relay);
  await expect
    .poll(() => [late.stateOf(/^session:alice$/), late.stateOf(/^pipeline$/)])
    .toEqual(['idle', 'done']);
  // The inspector sorts a definition's keys.
  const arrowsOf = (machine) => toMermaid(machine).split('\n').sort();
  for (const name of ['session', 'pipeline']) {
    const { definition } = late.actor(new RegExp(`^${name}(:|$)`));
    expect(arrowsOf(createMachine(JSON.parse(definition)))).toEqual(arrowsOf(machines[name]));
  }
});

test.for([false, true])('with showText %s, text is passed on only if asked for', async (showText) => {
  const relay = await startRelay({ showText });
  const { events, stateOf } = await view(relay);
  const failing = () => {
    throw new Error('hunter2');
  };
  const { engine } = scriptedEngine([failing], { inspect: relay.inspect });
  await engine.run('My password is hunter2');
  await expect.poll(() => stateOf(/^pipeline$/)).toBe('done');
  expect(JSON.stringify(events).includes('hunter2')).toBe(showText);
});

test('nothing is served without the secret path', async () => {
  const { origin } = new URL((await startRelay()).url);
  expect((await fetch(origin)).status).toBe(404);
  await expect(once(new WebSocket(`${origin.replace('http', 'ws')}/view`), 'open')).rejects.toThrow();
});

test("the page feeds a frame that speaks Stately's protocol", async (context) => {
  const page = await newPage(context);
  const relay = await startRelay();
  await scriptedEngine(['Hello.'], { inspect: relay.inspect }).engine.run('Hi', { sessionId: 'alice' });
  const standIn = `<body><script>
    addEventListener('message', ({ data }) => data._version && data.name && document.body.append(data.name + ' '));
    parent.postMessage({ type: '@statelyai.connected' }, '*');
  </script>`;
  await page.route('https://stately.ai/inspect', (route) =>
    route.fulfill({ contentType: 'text/html', body: standIn }),
  );
  await page.goto(relay.url);
  await expect
    .poll(() => page.frameLocator('iframe').locator('body').innerText())
    .toMatch(/session:alice.* pipeline/);
});

test('run --inspect prints the address, and ends by itself without a terminal', async () => {
  const { code, stderr } = await runCli(['run', '--inspect', '--provider', 'mock', 'Hi'], {
    cwd: scratchFolder(),
  });
  expect(stderr).toMatch(/Stately inspector: http:\/\/127\.0\.0\.1:\d+\/\S+/);
  expect(code).toBe(0);
});
