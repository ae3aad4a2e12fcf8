import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { test as command } from '../../src/cli/test.js';
import { testEngine } from '../support/engine.js';
import { ROOT, scratchFolder } from '../support/folders.js';
import { dialects, modelServer } from '../support/model-server.js';
import { runCli } from '../support/processes.js';

const PLAIN = { NO_COLOR: '1' };

afterEach(() => vi.unstubAllEnvs());

/** The command without its flag parser, in this process. */
async function runIn(cwd, flags, env: object = PLAIN) {
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  const log = vi.spyOn(console, 'log').mockImplementation(() => {});
  process.chdir(cwd);
  try {
    await command(flags);
    return { code: process.exitCode ?? 0, stdout: `${log.mock.calls.join('\n')}\n` };
  } finally {
    process.chdir(ROOT);
    process.exitCode = undefined;
    log.mockRestore();
  }
}

/** A project with no node_modules, as when we are installed globally. */
function project(files) {
  const cwd = scratchFolder();
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(cwd, name)), { recursive: true });
    writeFileSync(join(cwd, name), text);
  }
  return { cwd, run: (flags = {}, env?) => runIn(cwd, flags, env) };
}

const fixture = (fields = '', imports = '') => `
import type { FixtureScenario } from 'ganglion/harness';
import { LlmStatus, ProviderResponseStatus } from 'ganglion/harness';
${imports}
const reply = { id: 'one', choices: [{ message: { content: 'Hi' } }] };
const fixture: FixtureScenario = {
  name: 'hello', plugin: 'openai', protocol: 'openai.chatCompletions', streaming: false,
  providerChunks: [reply], expectedText: 'Hi', expectedWire: [JSON.stringify(reply)],
  expectedStatus: 200, expectedHeaders: { 'Content-Type': 'application/json' },
  expectedAudit: { access_model: LlmStatus.ERROR, status: ProviderResponseStatus.SUCCESS },
  ...{ ${fields} },
};
export default fixture;`;

test('our fixtures pass all four categories', async () => {
  const all = { wire: true, audit: true, pipeline: true, roundtrip: true };
  const { code, stdout } = await runIn(ROOT, { fixtures: 'test/harness/fixtures', verbose: true, ...all });
  expect(stdout).toMatch(/\n212 passed, 0 failed, 0 skipped\n$/);
  expect(code).toBe(0);
});

test('a fixture imports its SDK adapter as .js, and that imports SDKs that the project lacks', async () => {
  const { run } = project({
    'plugins/mine/sdk-adapter.ts': `
      import OpenAI from 'openai';
      import Anthropic from '@anthropic-ai/sdk';
      import { GoogleGenAI } from '@google/genai';
      import { Ollama } from 'ollama';
      for (const Sdk of [Anthropic, GoogleGenAI, Ollama]) new Sdk({ apiKey: 'k' });
      export default {
        family: 'openai',
        call: (fixture, port: number) =>
          new OpenAI({ apiKey: 'k', baseURL: 'http://localhost:' + port }).chat.completions.create(fixture.sdkRequest),
        routes: () => ({ method: 'POST', path: '/chat/completions' }),
      };`,
    'plugins/mine/fixtures/a.fixture.ts': fixture(
      `sdkAdapter, sdkRequest: { model: 'm' }, expectedSdkResult: { id: 'one' }`,
      `import sdkAdapter from '../sdk-adapter.js';`,
    ),
  });
  expect(await run({ roundtrip: true })).toMatchObject({
    code: 0,
    stdout: 'PASS roundtrip hello\n\n1 passed, 0 failed, 0 skipped\n',
  });
});

test('files that do not load are reported while the rest run', async () => {
  const { cwd, run } = project({
    'plugins/a.fixture.ts': 'export default {',
    'plugins/b.fixture.ts': fixture('expectedWire: undefined'),
    'plugins/c.fixture.ts': fixture(),
    'plugins/node_modules/d.fixture.ts': 'throw new Error()',
  });
  symlinkSync(join(cwd, 'plugins'), join(cwd, 'plugins/loop'));
  const { code, stdout } = await run();
  expect(stdout).toMatch(/FAIL load +plugins\/a.fixture.ts\n +ParseError/);
  expect(stdout).toMatch(/FAIL load +plugins\/b.fixture.ts\n +Invalid fixture: expectedWire/);
  expect(stdout).toContain('3 passed, 2 failed');
  expect(code).toBe(1);
});

test('finding no fixture is a failure', async () => {
  const { run } = project({ 'empty/notes.txt': '' });
  for (const flags of [{}, { fixtures: 'empty' }])
    expect(await run(flags)).toMatchObject({ code: 1, stdout: expect.stringContaining('No fixtures found') });
});

test('diffs need --verbose, colour yields to NO_COLOR, and JUnit escapes its text', async () => {
  const { cwd, run } = project({
    'plugins/a.fixture.ts': fixture(`name: '<a> & "b"\\u001b', expectedText: 'Ho', expectedAudit: undefined`),
  });
  const coloured = await run({ verbose: true }, { NO_COLOR: '', FORCE_COLOR: '1' });
  expect(coloured.stdout).toContain("\u001b[31m  - 'Ho'\u001b[39m\n     \u001b[32m  + 'Hi'");

  const { code, stdout } = await run({ junit: 'out/junit.xml' }, { NO_COLOR: '1', FORCE_COLOR: '1' });
  expect(code).toBe(1);
  expect(stdout).toContain("text: expected 'Ho', got 'Hi'\n\n1 passed, 1 failed, 1 skipped");
  expect(stdout).not.toContain('\u001b');

  const xml = readFileSync(join(cwd, 'out/junit.xml'), 'utf8');
  expect(xml).toContain('<testsuites name="ganglion" tests="3" failures="1" errors="0" skipped="1"');
  expect(xml).toContain(
    'name="&#60;a&#62; &#38; &#34;b&#34;\uFFFD" classname="pipeline" file="plugins/a.fixture.ts"',
  );
  expect(xml).toContain('<skipped message="no expectedAudit"/>');
  expect(xml).toContain(`<failure message="text: expected 'Ho', got 'Hi'">`);
});

test("the configuration's plugins are tested, as the flags say", async () => {
  const { cwd } = project({
    'ganglion.config.ts': `export default { plugins: [{
      family: 'acme',
      protocols: [{ name: 'acme.say', method: 'POST', paths: ['/say'], capability: 'chat' }],
      createAdapter() {},
      createWireAdapter: () => ({ fromProviderEvent: ({ message }) => [{ body: message.id, status: 200, done: true }] }),
      auditor: { auditResponse: ({ access_model }) => ({ access_model, status: 'success' }) },
    }] };`,
    'mine/a.fixture.ts': fixture(
      `plugin: 'acme', protocol: 'acme.say', expectedWire: ['one'], expectedHeaders: {}, tags: ['a b']`,
    ),
    'mine/b.fixture.ts': fixture(`tags: ['a b']`),
  });
  const flags =
    '--fixtures mine --plugin acme --wire --audit --pipeline --roundtrip -v --junit out.xml'.split(' ');
  const { code, stdout } = await runCli(['test', ...flags, '--tag', 'a b', '--tag', 'c'], {
    cwd,
    env: PLAIN,
  });
  expect(stdout).toContain(
    'PASS pipeline  hello (text skipped: acme.say has no textOf)\nSKIP roundtrip hello (no sdkRequest)\n\n3 passed, 0 failed',
  );
  expect(readFileSync(join(cwd, 'out.xml'), 'utf8')).toContain('tests="4"');
  expect(code).toBe(0);
});

test.each(['openai', 'anthropic'])('a recording of %s passes, its refusal too', async (type) => {
  const { cwd, run } = project({});
  const refuse = (_, response) =>
    void response
      .writeHead(429, { 'content-type': 'application/json', 'retry-after-ms': '1' })
      .end('{"error":{"message":"Slow down"}}');
  const { url } = await modelServer([refuse, dialects[type].text('Good ', 'day')]);
  const providers = { live: { type, apiKey: 'key', baseURL: url } };
  await testEngine({ providers, record: join(cwd, 'plugins') }).run('Hi');
  expect(await run()).toMatchObject({ code: 0, stdout: expect.stringContaining('6 passed, 0 failed') });
});
