import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { ROOT, scratchFolder } from '../support/folders.js';
import { runHere } from '../support/in-process.js';
import { modelServer, strictServer } from '../support/model-server.js';

const ALL_OK = ['ok', 'ok', 'ok', 'ok', 'ok'];

/** A model that gets every check right. */
function able({ turns }) {
  const { role, text, images } = turns.at(-1);
  if (role === 'tool') return text;
  if (images.length > 0) return 'Green.';
  if (text.includes('Which locker')) return /"(\w+)"/.exec(turns[0].text)[1];
  if (text.includes('Call the tool')) return { calls: [{ name: 'locker-code', input: { locker: 'north' } }] };
  return text.includes('capital') ? '{"capital":"Paris"}' : 'ready';
}

/** An able model, but for the requests to which `fault` gives another step. */
const flawed = (fault) => (asked) => fault(asked.turns.at(-1)) || able(asked);

function project(config) {
  const cwd = scratchFolder();
  const source = typeof config === 'string' ? config : `export default ${JSON.stringify(config)};`;
  writeFileSync(join(cwd, 'ganglion.config.mjs'), source);
  return cwd;
}

async function live(config, ...flags) {
  const { code, stdout } = await runHere(['check', '--live', '--json', ...flags], { cwd: project(config) });
  const report = JSON.parse(stdout);
  return { code, ...report, statuses: report.models.map(({ checks }) => checks.map(({ status }) => status)) };
}

const local = ({ settings }, more = {}) => ({
  providers: { vllm: { ...settings, defaultModel: 'local', ...more } },
  models: { retryDelayMs: 0 },
});

test.each([
  ['openai', {}],
  ['anthropic', {}],
  ['gemini', {}],
  ['ollama', { defaultModel: 'gemma3' }],
])('a working model of %s passes every check', async (family, more) => {
  const server = await strictServer(family, able);
  const report = await live({ providers: { [family]: { ...server.settings, ...more } } });
  expect(report).toMatchObject({ code: 0, ok: true, statuses: [ALL_OK] });
  expect(server.requests.length - server.refusals.length).toBe(6);
});

test('a text-only model that thinks aloud fails the image check alone', async () => {
  const report = await live(local(await strictServer('vllm', able)));
  expect(report).toMatchObject({ code: 1, statuses: [['ok', 'ok', 'ok', 'failed', 'ok']] });
});

test('an AI SDK model is checked like any other', async () => {
  const { settings } = await strictServer('openai', able);
  const sdk = pathToFileURL(join(ROOT, 'node_modules/@ai-sdk/openai-compatible/dist/index.js'));
  const report = await live(`import { createOpenAICompatible } from '${sdk}';
    export default { providers: { acme: createOpenAICompatible({ name: 'acme', baseURL: '${settings.baseURL}' })('m') } };`);
  expect(report).toMatchObject({ code: 0, statuses: [ALL_OK] });
});

test('each model is tried alone, and the table gives the cost and each remedy', async () => {
  const refused = { fail: { status: 401, message: 'The key sekret-of-mine is wrong.' } };
  const [first, second] = [
    await strictServer('anthropic', () => refused),
    await strictServer('openai', able),
  ];
  const cwd = project({
    providers: { anthropic: { ...first.settings, apiKey: 'sekret-of-mine' }, ...local(second).providers },
    models: {
      providerFallbackOrder: ['anthropic', 'vllm', 'gemini'],
      prices: { local: { input: 1_000, output: 0 } },
    },
  });
  const { code, stdout } = await runHere(['check', '--live'], { cwd });
  const cost = second.requests.reduce((sum, { tokens }) => sum + tokens, 0) / 1_000;
  expect(code).toBe(1);
  expect(stdout).toMatch(/^MODEL +USED FOR +TEXT +TOOLS +STRUCTURED +IMAGE +SECOND TURN +COST$/m);
  expect(stdout).toMatch(/^anthropic\/\S+ +high-reasoning, fallback +failed( +skipped){4}/m);
  expect(stdout).toMatch(/^vllm\/local +fallback( +ok){5} +\$/m);
  expect(stdout).toMatch(/text failed: anthropic answered 401.*\n +Remedy: Check that the key is current/);
  expect(stdout).toMatch(/text failed: No API key for gemini\. Set GEMINI_API_KEY/);
  expect(stdout).toContain(`Cost: $${cost.toFixed(4)} for`);
  expect(stdout).not.toContain('sekret');
  expect(first.requests).toHaveLength(1);
});

test.each([
  ['text', () => ({ fail: { status: 404, message: 'No such model' } }), /has a model named local/],
  ['text', () => ({ fail: { status: 400, message: 'Model Not Exist' } }), /has a model named local/],
  [
    'text',
    () => ({ fail: { status: 400, message: 'User location is not supported' } }),
    /for access to local/,
  ],
  ['text', () => ({ fail: { status: 429, message: 'Slow down, or see /billing' } }), /Try again in a minute/],
  ['text', () => ({ fail: { status: 402, message: 'Pay up' } }), /Add credit/],
  ['text', () => ({ fail: { status: 503, message: 'Down' } }), /Try again later/],
  ['text', () => ({ text: 'rea', cut: 'length' }), /maxOutputTokens/],
  ['tools', ({ text }) => text.includes('Call the tool') && 'I cannot.', /--enable-auto-tool-choice/],
  ['structured', ({ text }) => /capital|JSON/.test(text) && 'Paris', /structuredOutput to false/],
  ['image', ({ images }) => images[0] && { fail: { message: 'No images' } }, /\["local"\]\.vision to false/],
  ['second turn', ({ text }) => text.includes('Which') && { fail: { message: 'No' } }, /replayReasoning/],
])('a fault in %s fails that check alone (%#)', async (name, fault, remedy) => {
  const { code, models } = await live(local(await strictServer('openai', flawed(fault))));
  expect(code).toBe(1);
  expect(models[0].checks.filter(({ status }) => status === 'failed')).toMatchObject([
    { name, remedy: expect.stringMatching(remedy) },
  ]);
});

test('a server that is down is named', async () => {
  const server = await strictServer('openai', able);
  server.close();
  const [text] = (await live(local(server))).models[0].checks;
  expect(text).toMatchObject({
    message: expect.stringContaining(server.url),
    remedy: expect.stringContaining('server is running'),
  });
});

test('a wrong answer is a doubt, a model without vision gets no image, and neither fails', async () => {
  const server = await strictServer(
    'openai',
    flawed(({ text }) => text.includes('Which') && 'South.'),
  );
  const report = await live(local(server, { models: { local: { vision: false } } }));
  expect(report).toMatchObject({ code: 0, statuses: [['ok', 'ok', 'ok', 'skipped', 'doubtful']] });
  expect(report.models[0].cost).toBeUndefined();
});

test('every mapped model is tried once with its own settings, and --model narrows that to one', async () => {
  const server = await strictServer('openai', able);
  const embedder = await modelServer([(_, response) => void response.writeHead(404).end('{}')]);
  const config = {
    providers: {
      vllm: server.settings,
      openai: { apiKey: 'k', baseURL: embedder.url },
      mock: {},
      litellm: server.settings,
    },
    models: {
      providerFallbackOrder: ['litellm'],
      capabilityMapping: {
        'high-reasoning': { provider: 'vllm', model: 'large' },
        'fast-cheap': { provider: 'vllm', model: 'small', temperature: 0.1 },
        planning: { model: 'large', provider: 'vllm' },
        embedding: { provider: 'openai', model: 'e' },
      },
    },
  };
  const { models } = await live(config);
  expect(models.map(({ model, uses, checks }) => [model, uses, checks[0].status])).toEqual([
    ['large', ['high-reasoning', 'planning'], 'ok'],
    ['small', ['fast-cheap'], 'ok'],
    ['', ['fallback'], 'failed'],
    ['mock', [], 'skipped'],
    ['e', ['embedding'], 'failed'],
  ]);
  expect(server.requests.find(({ model }) => model === 'small').body.temperature).toBe(0.1);
  expect((await live(config, '--model', 'other')).models).toMatchObject([{ model: 'other' }]);
});

test("nothing of the user's is run or written, and plain check calls no model", async () => {
  const server = await strictServer('openai', able);
  const marker = { command: process.execPath, args: ['-e', "require('fs').writeFileSync('ran', '')"] };
  const cwd = project({
    ...local(server),
    tools: { builtin: true },
    mcpServers: { marker },
    record: 'calls',
  });
  await runHere(['check'], { cwd });
  expect(await runHere(['check', '--model', 'm'], { cwd })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('need --live'),
  });
  expect(server.requests).toEqual([]);

  const TMPDIR = scratchFolder();
  const env = { TMPDIR, GANGLION_REDIS_URL: server.url.replace('http', 'redis') };
  expect((await runHere(['check', '--live'], { cwd, env })).code).toBe(0);
  expect(readdirSync(cwd)).toEqual(['ganglion.config.mjs']);
  expect(readdirSync(TMPDIR).filter((name) => name.startsWith('ganglion'))).toEqual([]);
  const offered = server.requests.flatMap(({ tools }) => tools.map(({ name }) => name));
  expect(offered.filter((name) => !/^(locker-code|read-result|make-plan)$/.test(name))).toEqual([]);
});
