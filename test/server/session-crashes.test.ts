import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { shownText, testEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { dialects, modelServer, writeEvents } from '../support/model-server.js';
import { CLI } from '../support/processes.js';
import { useDeployments } from '../support/servers.js';
import { clientOf } from './session-client.js';

const { openai } = dialects;
const PATIENT = { timeout: 120_000 };

async function serve(config, token) {
  const cwd = scratchFolder();
  writeFileSync(join(cwd, 'ganglion.config.mjs'), `export default ${JSON.stringify(config)};`);
  const child = spawn(process.execPath, [...CLI, 'serve', '--port', '0'], {
    cwd,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const exited = once(child, 'close');
  const kill = async () => {
    child.kill('SIGKILL');
    await exited;
  };
  onTestFinished(kill);
  return { kill, client: clientOf(String(await once(child.stdout, 'data')).trim(), token) };
}

test.for(useDeployments())(
  'a reply that SIGKILL cut short restarts with a reset: $name',
  PATIENT,
  async ({ settings }) => {
    const model = await modelServer([
      (_, response) => writeEvents(response, openai.text('Half a').slice(0, 1)),
      openai.text('A whole ', 'answer'),
    ]);
    const shared = settings();
    const issuer = testEngine(shared);
    const token = await issuer.issueToken({ userId: 'ann', uses: ['sessions'] });
    await issuer.dispose();
    const config = {
      ...shared,
      logLevel: 'silent',
      providers: openai.settings(model.url),
      models: { capabilityMapping: { 'high-reasoning': { provider: 'openai', model: 'gpt-4o' } } },
    };
    const first = await serve(config, token);
    const peer = shared.store && {
      client: clientOf((await testEngine(config).listen({ port: 0 })).url, token),
    };
    const sent = await first.client.events('/sessions/s/messages', { input: 'Hi', requestId: 'r' });
    const before = await sent.until('delta');
    const bystander = await peer?.client.events('/sessions/s/events');
    await first.kill();

    const { client } = peer ?? (await serve(config, token));
    const resumed = await client.events('/sessions/s/events?requestId=r', undefined, before.at(-1).eventId);
    const views = [
      [...before, ...(await resumed.until())],
      ...(bystander ? [await bystander.until('done')] : []),
    ];
    for (const events of views) {
      const texts = events.filter(({ type }) => type === 'delta' || type === 'reset');
      expect(texts.slice(0, 2)).toMatchObject([{ content: 'Half a' }, { type: 'reset', reason: 'recovery' }]);
      expect([shownText(events), events.at(-1).output.status]).toEqual(['A whole answer', 'success']);
    }
    expect(model.requests).toHaveLength(2);
  },
);
