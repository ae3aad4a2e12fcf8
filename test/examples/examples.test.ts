import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import { createServer } from 'vite';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../scripts/servers/launch.js';
import { useBrowser } from '../support/browser.js';
import { testEngine } from '../support/engine.js';
import { ROOT, scratchFolder } from '../support/folders.js';
import { dialects, modelServer } from '../support/model-server.js';
import { runCli } from '../support/processes.js';
import { useServers } from '../support/servers.js';

const { text, call, lastResult } = dialects.openai;
const servers = useServers();
const newPage = useBrowser();

const environmentFor = ({ url }) => ({ OPENAI_API_KEY: 'key', OPENAI_BASE_URL: `${url}/v1` });

function start(example, env) {
  const tsx = join(ROOT, 'node_modules/tsx/dist/loader.mjs');
  const child = spawn(process.execPath, ['--import', tsx, join(ROOT, 'examples', example, 'main.ts')], {
    cwd: scratchFolder(),
    env: { ...process.env, ...env },
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  return child;
}

async function exitCodeOnSigterm(child) {
  child.kill('SIGTERM');
  return (await once(child, 'exit'))[0];
}

test('the Express service streams a reply and takes an approval', async () => {
  const model = await modelServer([
    call('refund', { order: 'A7' }),
    (body) => text('Done: ', lastResult(body)),
  ]);
  const service = start('express-service', { ...environmentFor(model), PORT: '0' });
  const [url] = await once(createInterface(service.stdout), 'line');
  const post = (path, body) =>
    fetch(url + path, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(body),
    });

  const seen = [];
  const { body } = await post('/chats/alice', { text: 'Refund A7' });
  for await (const line of createInterface(Readable.fromWeb(body))) {
    const chunk = JSON.parse(line);
    if (chunk.type === 'delta') seen.push(chunk.content);
    if (chunk.type === 'approval-request')
      seen.push(
        (await post(`/approvals/${encodeURIComponent(chunk.request.id)}`, { approved: true })).status,
        ' ',
      );
  }
  expect(seen.join('')).toBe('204 Done: Order A7 is refunded.');
  expect(await exitCodeOnSigterm(service)).toBe(0);
});

test('the NATS neuron serves a task', async () => {
  const engine = testEngine({ bus: { url: servers.nats.url } });
  const token = await engine.issueToken({ service: true });
  const neuron = start('nats-neuron', { GANGLION_NATS_URL: servers.nats.url, GANGLION_TOKEN: token });
  expect(await engine.tasks.run('core/count-words', { text: ' one two\nthree' })).toBe(3);
  expect(await exitCodeOnSigterm(neuron)).toBe(0);
});

test("the browser neuron reads its user's notes", async (context) => {
  const page = await newPage(context);
  const port = await freePort();
  const site = await createServer({
    root: join(ROOT, 'examples/browser-neuron'),
    cacheDir: scratchFolder(),
    logLevel: 'error',
    server: { host: '127.0.0.1', port, strictPort: true, watch: null },
  });
  await site.listen();
  onTestFinished(() => site.close());
  const origin = `http://127.0.0.1:${port}`;
  const engine = testEngine({ gateway: { corsOrigins: [origin] } });
  const { url } = await engine.listen({ port: 0 });
  const token = await engine.issueToken({ userId: 'alice' });

  await page.goto(`${origin}/#${new URLSearchParams({ gateway: url, user: 'alice', token })}`);
  await page.getByText('Connected').waitFor();
  await page.getByRole('textbox').fill('Buy milk');
  expect(await engine.tasks.run('user/alice/read-notes', {})).toBe('Buy milk');
});

test('the agents that descriptors define run as steps of a plan', async () => {
  const hear = (agent) => ({
    id: agent,
    kind: 'agent',
    agent,
    task: 'A monorepo',
    description: `Hear the ${agent}`,
  });
  const argue = (body) =>
    text(JSON.stringify(body).includes('strongest reasons') ? 'ONE-BUILD' : 'SLOW-CLONES');
  const model = await modelServer([
    text(JSON.stringify({ plans: [{ steps: [hear('advocate'), hear('sceptic')] }] })),
    argue,
    argue,
    (body) =>
      text(
        JSON.stringify(body)
          .match(/ONE-BUILD|SLOW-CLONES/g)
          .join(' against '),
      ),
    text('{"verdict":"pass"}'),
  ]);
  const flags = ['--plan-mode', '--yes', '--data-dir', scratchFolder(), '--output', 'json'];
  const { stdout } = await runCli(['run', ...flags, 'Should we move to a monorepo?'], {
    cwd: join(ROOT, 'examples/planned-agents'),
    env: environmentFor(model),
  });
  expect(JSON.parse(stdout)).toMatchObject({ status: 'success', content: 'ONE-BUILD against SLOW-CLONES' });
  expect(JSON.stringify(model.requests[0].body)).toContain('hear the advocate and the sceptic');
});
