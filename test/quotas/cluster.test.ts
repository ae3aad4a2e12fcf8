import { once } from 'node:events';
import { expect, test } from 'vitest';
import { deferred } from '../../src/util/waiting.js';
import { clientOf } from '../server/session-client.js';
import { testEngine } from '../support/engine.js';
import { modelServer } from '../support/model-server.js';
import { startProgram } from '../support/processes.js';
import { useServers } from '../support/servers.js';

const servers = useServers();
const RUNS = 200;
const OTHERS_RUNS = 30;
const QUOTA = 2;
const PRICES = { input: 10, output: 100 };
const MOST_OUTPUT = 400;

test("200 runs on three nodes, one of them killed, never pass the quota by the provider's own ledger", {
  timeout: 120_000,
}, async () => {
  const ledger = { ann: 0, bob: 0 };
  const killed = deferred();
  let callsOfVictim = 0;
  /** It bills a call when it arrives, at a token for each byte said and for all the output that it may have. */
  async function bill(body) {
    const said = body.messages
      .map(({ content }) =>
        typeof content === 'string' ? content : content.map(({ text }) => text).join(''),
      )
      .join('');
    const usage = {
      prompt_tokens: Buffer.byteLength(said),
      completion_tokens: body.max_completion_tokens ?? body.max_tokens,
    };
    ledger[said.includes('I am ann') ? 'ann' : 'bob'] +=
      (usage.prompt_tokens * PRICES.input + usage.completion_tokens * PRICES.output) / 1e6;
    if (body.model === 'victim' && said.includes('I am ann')) callsOfVictim++;
    // No call ends before the kill, so that the node dies with some under way.
    await killed.promise;
    return [
      { choices: [{ index: 0, delta: { content: 'Done.' }, finish_reason: 'stop' }] },
      { choices: [], usage },
      '[DONE]',
    ];
  }
  const provider = await modelServer(Array(2 * (RUNS + OTHERS_RUNS)).fill(bill));
  const { bus, store } = servers.cluster();
  const shared = { bus, store: { ...store, nodeTimeoutMs: 4_000 }, logLevel: 'silent' };
  const nodes = await Promise.all(
    ['victim', 'm', 'm'].map(async (model) => {
      const program = startProgram('serve-sessions.mjs', {
        ...shared,
        providers: { openai: { apiKey: 'key', baseURL: `${provider.url}/v1`, api: 'chat' } },
        models: {
          prices: { [model]: PRICES },
          capabilityMapping: {
            'high-reasoning': { provider: 'openai', model, maxOutputTokens: MOST_OUTPUT },
          },
        },
        quotas: { user: { dollarsPerDay: QUOTA } },
      });
      const [url] = await once(program.child, 'message');
      return { ...program, url };
    }),
  );
  const operator = testEngine({ ...shared, sessions: { autoResume: false } });

  /** Each run starts on one of the three nodes. Its caller then asks a survivor, under the same id. */
  async function endingsOf(userId, count) {
    const token = await operator.issueToken({ userId, uses: ['sessions'] });
    const [victim, ...survivors] = nodes.map(({ url }) => clientOf(url, token));
    return Promise.all(
      Array.from({ length: count }, async (_, n) => {
        const send = (client) =>
          client(`/sessions/${userId}-${n}/messages`, { input: `I am ${userId}`, requestId: 'r' });
        const { body } = await send([victim, ...survivors][n % 3]).catch(() => send(survivors[n % 2]));
        return body.output?.error?.code ?? body.output?.status ?? body.error.code;
      }),
    );
  }
  const endings = Promise.all([endingsOf('ann', RUNS), endingsOf('bob', OTHERS_RUNS)]);
  await expect.poll(() => callsOfVictim, { timeout: 60_000 }).toBeGreaterThan(0);
  await nodes[0].kill();
  killed.resolve();
  const [anns, bobs] = await endings;

  expect(ledger.ann).toBeLessThanOrEqual(QUOTA);
  expect(ledger.ann).toBeGreaterThan(0.8 * QUOTA);
  expect(new Set(anns)).toEqual(new Set(['success', 'QUOTA_EXCEEDED']));
  expect(bobs).toEqual(Array(OTHERS_RUNS).fill('success'));
  const [{ dollars, calls }] = await operator.usage({ userId: 'ann' });
  expect(dollars).toBeGreaterThanOrEqual(ledger.ann - 1e-9);
  expect(calls).toBeGreaterThanOrEqual(anns.filter((ending) => ending === 'success').length + callsOfVictim);
});
