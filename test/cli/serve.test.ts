import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { deferred } from '../../src/util/waiting.js';
import { testEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { runHere } from '../support/in-process.js';
import { dialects, modelServer } from '../support/model-server.js';
import { CLI } from '../support/processes.js';
import { useDeployments } from '../support/servers.js';

const PATIENT = { timeout: 60_000 };
const never = () => new Promise(() => {});

/** A project on a scripted model. `observer` shares its store, and resumes nothing. */
async function project(settings, steps) {
  const model = await modelServer(steps);
  const cwd = scratchFolder();
  const config = { dataDir: cwd, ...settings, providers: dialects.openai.settings(model.url) };
  writeFileSync(join(cwd, 'ganglion.config.mjs'), `export default ${JSON.stringify(config)}`);
  const observer = testEngine({ ...config, sessions: { autoResume: false } });
  const authorization = `Bearer ${await observer.issueToken({ userId: 'u', uses: ['sessions'] })}`;
  async function serve(...flags) {
    const child = spawn(process.execPath, [...CLI, 'serve', '--port', '0', ...flags], { cwd });
    const exited = once(child, 'close').then(([code]) => code);
    const stop = (signal) => child.kill(signal) && exited;
    onTestFinished(async () => void (await stop('SIGKILL')));
    const url = String(await once(child.stdout, 'data')).trim();
    const send = (sessionId) =>
      fetch(`${url}/v1/sessions/${sessionId}/messages`, {
        method: 'POST',
        headers: { authorization, 'content-type': 'application/json' },
        body: JSON.stringify({ input: 'hi' }),
      });
    return { url, stop, send };
  }
  const asked = () => expect.poll(() => model.requests.length, PATIENT).toBe(1);
  const stored = async (sessionId) => JSON.stringify(await observer.sessions.read(sessionId));
  return { serve, asked, stored };
}

test('SIGTERM turns readiness off, refuses new runs, and lets the one at work finish', PATIENT, async () => {
  const release = deferred();
  const { serve, asked } = await project({}, [
    () => release.promise.then(() => dialects.openai.text('whole')),
  ]);
  const { url, stop, send } = await serve();
  expect((await fetch(`${url}/readyz`)).status).toBe(200);
  const answer = send('a').then((response) => response.text());
  await asked();
  const exited = stop('SIGTERM');
  await expect.poll(async () => (await fetch(`${url}/readyz`)).status, PATIENT).toBe(503);
  expect((await fetch(`${url}/healthz`)).status).toBe(200);
  const refused = await send('b');
  expect([refused.status, refused.headers.get('retry-after')]).toEqual([503, '1']);
  release.resolve();
  expect(await answer).toContain('whole');
  expect(await exited).toBe(0);
});

describe.each(useDeployments())('on $name', ({ name, settings }) => {
  test.each(name === 'embedded' ? ['SIGTERM', 'SIGKILL'] : ['SIGTERM'])(
    'another server finishes, unasked, a run that %s cut short',
    PATIENT,
    async (signal) => {
      const { serve, asked, stored } = await project(settings(), [never, dialects.openai.text('resumed')]);
      const first = await serve('--drain-timeout', '50ms');
      first.send('a').catch(() => {});
      await asked();
      const peer = name === 'embedded' ? undefined : await serve();
      expect(await first.stop(signal)).toBe(signal === 'SIGTERM' ? 0 : null);
      if (!peer) await serve();
      await expect.poll(() => stored('a'), PATIENT).toContain('"resumed"');
    },
  );
});

test('--metrics-port serves metrics alone with no token, and says when it is taken', PATIENT, async () => {
  const holder = createServer().listen(0, '127.0.0.1');
  await once(holder, 'listening');
  const port = String(holder.address().port);
  const taken = await runHere(['serve', '--port', '0', '--metrics-port', port], { cwd: scratchFolder() });
  await once(holder.close(), 'close');
  expect(taken).toMatchObject({ code: 1, stderr: expect.stringContaining('another --metrics-port') });

  const { stop } = await (await project({}, [])).serve('--metrics-port', port);
  expect(await (await fetch(`http://127.0.0.1:${port}/metrics`)).text()).toContain('ganglion_ready 1');
  expect((await fetch(`http://127.0.0.1:${port}/v1/tasks`)).status).toBe(404);
  expect(await stop('SIGTERM')).toBe(0);
});
