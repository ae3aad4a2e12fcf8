import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { suite } from 'ganglion/harness';
import { replayRecording } from 'ganglion/testing';
import { createJiti } from 'jiti';
import { describe, expect, onTestFinished, test } from 'vitest';
import { redacted } from '../../src/providers/recording/redact.js';
import { addTool, testEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { runHere } from '../support/in-process.js';
import { dialects, modelServer, strictServer, writeEvents } from '../support/model-server.js';
import { CLI, runCli } from '../support/processes.js';

const KEY = 'key-0123456789abcdef';

const gemini = (parts, finishReason?) => ({
  candidates: [{ content: { role: 'model', parts }, finishReason }],
  usageMetadata: { promptTokenCount: 30, candidatesTokenCount: 5 },
});
const ollama = (messages) => (_, response) => {
  const end = {
    message: { content: '' },
    done: true,
    done_reason: 'stop',
    prompt_eval_count: 30,
    eval_count: 5,
  };
  const lines = [...messages.map((message) => ({ message, done: false })), end];
  response.end(lines.map((line) => `${JSON.stringify(line)}\n`).join(''));
};
const families = {
  openai: dialects.openai,
  anthropic: dialects.anthropic,
  gemini: {
    text: (...deltas) => [...deltas.map((text) => gemini([{ text }])), gemini([], 'STOP')],
    call: (name, args) => [gemini([{ functionCall: { name, args } }], 'STOP')],
  },
  ollama: {
    text: (...deltas) => ollama(deltas.map((content) => ({ content }))),
    call: (name, args) => ollama([{ content: '', tool_calls: [{ function: { name, arguments: args } }] }]),
  },
};
const { text, call } = families.anthropic;

const refusal =
  (status, message, headers = {}) =>
  (_, response) =>
    void response
      .writeHead(status, { 'content-type': 'application/json', ...headers })
      .end(JSON.stringify({ error: { message } }));

async function ask(config, prompt = 'Weather in Oslo?', weather = 'rain') {
  const engine = testEngine(config);
  await addTool(engine, 'weather', () => weather, { sideEffect: 'readonly' });
  return engine.run(prompt);
}

async function record(type, steps, { folder = scratchFolder(), prompt = undefined, settings = {} } = {}) {
  const server = await modelServer(steps);
  const providers = { live: { type, apiKey: KEY, baseURL: server.url, ...settings } };
  return { folder, server, output: await ask({ providers, record: folder }, prompt) };
}

const filesIn = (folder) => readdirSync(folder).sort();
const sourcesIn = (folder) => filesIn(folder).map((file) => readFileSync(join(folder, file), 'utf8'));
const jiti = createJiti(import.meta.url, { fsCache: false });
const fixturesIn = (folder) =>
  Promise.all(filesIn(folder).map((file) => jiti.import(join(folder, file), { default: true })));

describe.each(Object.entries(families))('%s', (type, { text, call }) => {
  test('a run with a retry and a tool call is recorded in order, and replays offline', async () => {
    const { folder, server, output } = await record(type, [
      refusal(429, 'slow down', { 'retry-after-ms': '1' }),
      call('weather', { city: 'Oslo' }),
      text('It ', 'rains.'),
    ]);
    expect(filesIn(folder)).toEqual(['0001.fixture.ts', '0002.fixture.ts', '0003.fixture.ts']);
    expect(await fixturesIn(folder)).toMatchObject([
      { providerError: { status: 429 }, expectedStatus: 429, expectedAudit: { status: 'rate_limited' } },
      { request: { provider: 'live', body: server.requests[1].body } },
      { expectedText: 'It rains.', expectedAudit: { status: 'success', output_tokens: 5 } },
    ]);

    const replay = await replayRecording(folder);
    const replayed = await ask(replay.configure());
    replay.assertDone();
    expect(replayed).toMatchObject({ status: 'success', content: 'It rains.' });
    expect(replayed.metadata.tokenUsage).toEqual(output.metadata.tokenUsage);
    expect([server.requests.length, replay.requests.length]).toEqual([3, 3]);
  });

  test('no key is written, even one that is streamed in pieces or quoted in an error', async () => {
    const steps = [text('It is ', KEY.slice(0, 9), KEY.slice(9), '.')];
    const { folder } = await record(type, steps, { prompt: `Repeat ${KEY}` });
    await record(type, [refusal(401, `${KEY} is wrong`)], { folder });
    expect(sourcesIn(folder).join('')).not.toMatch(/key-01234|56789abcdef/);

    const replay = await replayRecording(folder);
    expect((await ask(replay.configure(), `Repeat ${KEY}`)).content).toBe('It is [redacted].');
    expect((await ask(replay.configure())).status).toBe('failed');
    replay.assertDone();
  });
});

test('a secret goes wherever a stream cuts it, and the rest stays', () => {
  const words = fc.array(fc.constantFrom(KEY, 'key-', ' and ', 'é'));
  fc.assert(
    fc.property(words, fc.array(fc.nat(80)), (parts, cuts) => {
      const whole = parts.join('');
      const edges = [0, ...cuts.sort((a, b) => a - b)];
      const chunks = edges.map((from, at) => ({ delta: whole.slice(from, edges[at + 1]) }));
      const deltas = redacted(chunks, [KEY]).map(({ delta }) => delta);
      expect(deltas.join('')).toBe(whole.replaceAll(KEY, '[redacted]'));
    }),
  );
});

test('text that looks like code stays data', async () => {
  const said = `\`\${process.exit(1)}\` */ "; \\ \u2028"__proto__": $& \ud83d`;
  const extra = JSON.parse('{"type":"ping","__proto__":{"a":1}}');
  const { folder } = await record('anthropic', [[extra, ...text(said)]], { prompt: said });
  const [fixture] = await fixturesIn(folder);
  expect(fixture.expectedText).toBe(said);
  expect(JSON.stringify(fixture.providerChunks[0])).toBe(JSON.stringify(extra));
});

test('a stream that breaks off keeps its chunks, and breaks off again on replay', async () => {
  const broken = (_, response) => {
    writeEvents(response, text('It sn').slice(0, 3));
    response.end();
  };
  const { folder } = await record('anthropic', [broken, text('It rains.')]);
  const [first] = await fixturesIn(folder);
  expect(first).toMatchObject({ expectedText: 'It sn', expectedStatus: 200, providerError: { status: 502 } });
  const replay = await replayRecording(folder);
  expect((await ask(replay.configure())).content).toBe('It rains.');
  replay.assertDone();
});

test('a wait that was too long to retry is too long on replay', async () => {
  const { folder } = await record('anthropic', [refusal(429, 'tomorrow', { 'retry-after': '86400' })]);
  const replay = await replayRecording(folder);
  expect((await ask(replay.configure())).status).toBe('failed');
  replay.assertDone();
});

test('a spent quota is not retried on replay either', async () => {
  const { folder } = await record('openai', [[{ error: { code: 'insufficient_quota', message: KEY } }]]);
  const spent = (_, response) =>
    void response.writeHead(429).end(JSON.stringify({ error: { code: 'insufficient_quota', message: KEY } }));
  await record('openai', [spent], { folder });
  expect(sourcesIn(folder).join('')).not.toContain(KEY);
  const replay = await replayRecording(folder);
  for (const _ of filesIn(folder)) expect((await ask(replay.configure())).error.retryable).toBe(false);
  replay.assertDone();
});

test('whole replies replay too', async () => {
  const whole = (_, response) => void response.end(JSON.stringify(gemini([{ text: 'Rain.' }], 'STOP')));
  const { folder } = await record('gemini', [whole], { settings: { streaming: false } });
  const replay = await replayRecording(folder, { match: 'request' });
  expect((await ask(replay.configure())).content).toBe('Rain.');
  replay.assertDone();
});

test.for([
  { how: 'is set', models: { 'gpt-6-luna': { api: 'responses' } }, refused: 0 },
  { how: 'changes in mid-recording', models: {}, refused: 1 },
])('each model replays on its own API, which $how', async ({ models, refused }) => {
  const [server, folder] = [await strictServer('openai', () => 'Rain.'), scratchFolder()];
  async function askBoth(config) {
    const engine = testEngine(config);
    const answerOf = async (model) =>
      (await engine.run('Weather?', { modelOverride: { provider: 'openai', model } })).content;
    const withoutTools = await answerOf('gpt-6-luna');
    await addTool(engine, 'weather', () => 'rain');
    return [withoutTools, await answerOf('gpt-6-luna'), await answerOf('gpt-4.1')];
  }
  await askBoth({ providers: { openai: { ...server.settings, models } }, record: folder });
  expect(server.refusals).toHaveLength(refused);
  const replay = await replayRecording(folder);
  expect(await askBoth(replay.configure())).toEqual(['Rain.', 'Rain.', 'Rain.']);
  replay.assertDone();
});

test('a refusal and its repair replay as they were recorded', async () => {
  const [server, folder] = [await strictServer('openai', () => 'Rain.'), scratchFolder()];
  const models = {
    capabilityMapping: { 'high-reasoning': { provider: 'openai', model: 'gpt-5', temperature: 0 } },
  };
  await ask({ providers: { openai: server.settings }, models, record: folder });
  const replay = await replayRecording(folder, { match: 'request' });
  expect((await ask(replay.configure({ models }))).content).toBe('Rain.');
  replay.assertDone();
  expect(replay.requests.map(({ body }) => body.temperature)).toEqual([0, undefined]);
});

test('a turn that Claude paused replays whole', async () => {
  const server = await strictServer('anthropic', [{ text: 'Searching.', cut: 'pause' }, 'It rains.']);
  const folder = scratchFolder();
  const { content } = await ask({ providers: { anthropic: server.settings }, record: folder });
  expect(content).toMatch(/Searching.*It rains/s);
  const replay = await replayRecording(folder);
  expect((await ask(replay.configure())).content).toBe(content);
  replay.assertDone();
});

describe('a run that differs from its recording', () => {
  const recorded = async (options?) => {
    const { folder } = await record('anthropic', [call('weather', {}), text('It rains.')]);
    return replayRecording(folder, options);
  };

  test('fails where a tool answers otherwise, unless only the order counts', async () => {
    const replay = await recorded();
    expect((await ask(replay.configure(), undefined, 'snow')).status).toBe('failed');
    expect(() => replay.assertDone()).toThrow(/Call 2 .* 0002\.fixture\.ts, messages\.2\..*snow.*rain/);

    const lenient = await recorded({ match: 'order' });
    expect((await ask(lenient.configure(), undefined, 'snow')).content).toBe('It rains.');
    lenient.assertDone();
  });

  test("fails where a message of the model's own differs", async () => {
    const { folder } = await record('anthropic', [call('weather', { city: 'Oslo' }), text('It rains.')]);
    writeFileSync(
      join(folder, '0002.fixture.ts'),
      sourcesIn(folder)[1].replace('"city": "Oslo"', '"city": "Bergen"'),
    );
    const replay = await replayRecording(folder);
    await ask(replay.configure());
    expect(() => replay.assertDone()).toThrow(/messages\.1\..*Oslo.*Bergen/);
  });

  test('fails on an unused call, and on one too many', async () => {
    const replay = await recorded();
    expect(() => replay.assertDone()).toThrow(/0001\.fixture\.ts .* never asked for/);
    await ask(replay.configure());
    replay.assertDone();
    await ask(replay.configure());
    expect(() => replay.assertDone()).toThrow(/Call 3 .* no such call left/);
  });

  test('does not reach a provider that was not recorded', async () => {
    const [replay, server] = await Promise.all([recorded(), modelServer([])]);
    const models = { capabilityMapping: { 'high-reasoning': { provider: 'ollama', model: 'other' } } };
    await ask(replay.configure({ providers: { ollama: { baseURL: server.url } }, models }));
    expect(server.requests).toEqual([]);
    expect(() => replay.assertDone()).toThrow(/ollama \/api\/chat\) was not expected/);
  });
});

test('calls are found by their content when they come in another order', async () => {
  const { folder } = await record('anthropic', [text('One.')], { prompt: 'First' });
  await record('anthropic', [text('Two.')], { folder, prompt: 'Second' });
  const replay = await replayRecording(folder);
  expect((await ask(replay.configure(), 'Second')).content).toBe('Two.');
});

test('a recording that has been edited is still loaded', async () => {
  const { folder } = await record('anthropic', [text('One.')]);
  const edited = sourcesIn(folder)[0].replace('"plugin":', '// Mine\nplugin:').replaceAll('One.', 'Two.');
  writeFileSync(join(folder, '0001.fixture.ts'), edited);
  expect((await ask((await replayRecording(folder)).configure())).content).toBe('Two.');
});

test('a folder that is missing, empty or damaged is named', async () => {
  const folder = scratchFolder();
  await expect(replayRecording(join(folder, 'gone'))).rejects.toThrow(/no recording at .*gone/);
  await expect(replayRecording(folder)).rejects.toThrow(/holds no recorded call/);
  writeFileSync(join(folder, 'a.fixture.ts'), 'export default {');
  await expect(replayRecording(folder)).rejects.toThrow(/a\.fixture\.ts could not be loaded/);
  writeFileSync(join(folder, 'a.fixture.ts'), 'export default {}');
  await expect(replayRecording(folder)).rejects.toThrow(/Invalid recording .*a\.fixture\.ts/);
});

test('processes that share a folder add to it and replace nothing', async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, '0007.fixture.ts'), 'mine');
  const answers = ['red', 'green', 'blue'];
  const server = await modelServer(
    answers.map((answer) => async () => {
      await expect.poll(() => server.requests.length, { timeout: 60_000 }).toBe(answers.length);
      return text(answer);
    }),
  );
  const flags = ['--provider', 'anthropic', '--api-base', server.url, '--api-key', KEY, '--record', folder];
  const here = () => ask({ providers: { anthropic: { apiKey: KEY, baseURL: server.url } }, record: folder });
  const runs = await Promise.all([runCli(['run', 'Hi', ...flags], { cwd: scratchFolder() }), here(), here()]);
  expect(runs).toMatchObject([{ code: 0 }, { status: 'success' }, { status: 'success' }]);
  expect(filesIn(folder).map((file) => Number.parseInt(file, 10))).toEqual([7, 8, 9, 10]);
  const [mine, ...added] = sourcesIn(folder);
  expect(mine).toBe('mine');
  expect(added.map((source) => /"expectedText": "(\w+)"/.exec(source)[1]).sort()).toEqual(answers.toSorted());
}, 90_000);

test.for([
  { command: ['run', 'Hi'], exitCode: 2 },
  { command: ['serve'], exitCode: 1 },
])('$command.0 refuses a folder that it cannot record to', async ({ command, exitCode }) => {
  const cwd = scratchFolder();
  writeFileSync(join(cwd, 'taken'), '');
  const { code, stderr } = await runHere([...command, '--record', 'taken'], { cwd });
  expect([code, stderr]).toEqual([exitCode, expect.stringMatching(/Cannot record to .*taken/)]);
});

test('serve records what a client sends through it, without the key or the token', async () => {
  const cwd = scratchFolder();
  const server = await modelServer([text('Hello.')]);
  const gateway = { secret: 'a secret of thirty-two characters' };
  const config = { gateway, providers: { anthropic: { apiKey: KEY, baseURL: server.url } } };
  writeFileSync(join(cwd, 'config.json'), JSON.stringify(config));
  const flags = ['--config', 'config.json', '--port', '0', '--record', 'calls'];
  const child = spawn(process.execPath, [...CLI, 'serve', ...flags], { cwd });
  const closed = once(child, 'close');
  onTestFinished(async () => void (child.kill('SIGKILL') && (await closed)));
  const url = String(await once(child.stdout, 'data')).trim();
  const token = await testEngine({ gateway }).issueToken({ userId: 'u', uses: ['providers'] });

  const body = {
    model: 'm',
    stream: true,
    messages: [],
    mcp_servers: [{ authorization_token: 'of-the-client' }],
  };
  const headers = { 'x-api-key': token, 'content-type': 'application/json' };
  const sent = await (
    await fetch(`${url}/v1/messages`, { method: 'POST', headers, body: JSON.stringify(body) })
  ).text();
  const folder = join(cwd, 'calls');
  await expect.poll(() => sourcesIn(folder).join('')).toContain('export default');
  expect((await fixturesIn(folder))[0].expectedWire.join('')).toBe(sent);
  for (const secret of [KEY, token, 'of-the-client']) expect(sourcesIn(folder)[0]).not.toContain(secret);
}, 90_000);

test('recorded fixtures of every family pass the harness', async () => {
  const folder = scratchFolder();
  for (const [type, { text, call }] of Object.entries(families)) {
    const steps = [
      refusal(429, 'slow down', { 'retry-after-ms': '1' }),
      call('weather', {}),
      text('It is ', KEY),
    ];
    await record(type, steps, { folder });
  }
  await record('anthropic', [text('It sn').slice(0, 3), text('It rains.')], { folder });
  expect(filesIn(folder)).toHaveLength(14);
  expect(await suite().fixtureDir(folder).silent().runOrThrow()).toMatchObject({ passed: 42 });
});
