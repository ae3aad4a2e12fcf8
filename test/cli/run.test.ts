import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { engineOutputSchema } from '../../src/protocol/output.js';
import { scratchFolder } from '../support/folders.js';
import { runHere } from '../support/in-process.js';
import { dialects, modelServer } from '../support/model-server.js';
import { CLI, runCli } from '../support/processes.js';
import { serve, site } from '../support/site.js';
import { scriptedProject, TESTING } from './scripted-project.js';

test('run streams the answer to stdout, with no control characters', async () => {
  const server = await modelServer([dialects.openai.text('Hello ', '\u001b[2Jthere')]);
  const env = { OPENAI_API_KEY: 'key', OPENAI_BASE_URL: server.url };
  const result = await runCli(['run', 'Hi', '--model', 'small'], { cwd: scratchFolder(), env });
  expect(result).toEqual({ code: 0, stdout: 'Hello \uFFFD[2Jthere\n', stderr: '' });
  expect(server.requests[0].body.model).toBe('small');
});

test('run reads ganglion.config.ts, and a session lasts between runs', async () => {
  const cwd = scratchFolder();
  const config = `import { MockProviderAdapter } from 'ganglion/testing';
    const count = (request: { messages: unknown[] }) => String(request.messages.length);
    export default { providers: { mock: new MockProviderAdapter([count]) } };`;
  writeFileSync(join(cwd, 'ganglion.config.ts'), config);
  expect((await runCli(['run', 'Hi', '--session', 's'], { cwd })).stdout).toBe('1\n');
  expect((await runCli(['run', 'Hi', '--session', 's'], { cwd })).stdout).toBe('3\n');
});

test('run without a key fails and names the variable', async () => {
  const { code, stderr } = await runHere(['run', 'Hi'], { cwd: scratchFolder() });
  expect([code, stderr]).toEqual([1, expect.stringContaining('OPENAI_API_KEY')]);
});

test('run ends without a stack trace when its reader has left', async () => {
  const child = spawn(process.execPath, [...CLI, 'run', 'Hi', '--provider', 'mock'], {
    cwd: scratchFolder(),
  });
  child.stdout.destroy();
  const [stderr] = await Promise.all([child.stderr.toArray(), once(child, 'close')]);
  expect(stderr.join('')).not.toContain('EPIPE');
});

const ECHO = '[(request) => request.messages.at(-1).content[0].text]';

describe('the prompt', () => {
  test.each([
    ['words', ['a', 'b'], '', 'a b'],
    ['stdin', [], '\uFEFFone\r\ntwo\r\n', 'one\ntwo'],
    ['words and stdin', ['Review'], 'the diff\n', 'Review\n\nthe diff'],
    ['words and a dash', ['Review', '-'], 'the diff\n', 'Review\n\nthe diff'],
    ['JSON', ['--json'], '{ "a": [1, 2] }', '{"a":[1,2]}'],
  ])('comes from %s', async (_, args, stdin, prompt) => {
    const result = await runHere(['run', ...args], { cwd: scriptedProject(ECHO), stdin });
    expect(result).toEqual({ code: 0, stdout: `${prompt}\n`, stderr: '' });
  });

  test('and the configuration may be UTF-16 with CRLF', async () => {
    const cwd = scratchFolder();
    const config = `import { MockProviderAdapter } from 'ganglion/testing';
      import { mark } from './mark.js';
      export default { providers: { mock: new MockProviderAdapter([(r) => 'é' + mark + r.messages[0].content[0].text]) } };`;
    const utf16 = (text) => Buffer.from(`\uFEFF${text.replaceAll('\n', '\r\n')}`, 'utf16le');
    writeFileSync(join(cwd, 'mark.js'), "export const mark = ':';");
    writeFileSync(join(cwd, 'ganglion.config.ts'), utf16(config));
    writeFileSync(join(cwd, 'p.txt'), utf16('Grüße\n你好\n').swap16());
    expect((await runCli(['run', '--input', 'p.txt'], { cwd })).stdout).toBe('é:Grüße\n你好\n');
    expect(readdirSync(cwd).sort()).toEqual(['.ganglion', 'ganglion.config.ts', 'mark.js', 'p.txt']);
  });

  test.each([
    ['no prompt', [], {}, 'There is no prompt'],
    ['a missing file', ['--input', 'p'], {}, 'p does not exist'],
    ['a binary file', ['--input', 'p'], { p: Buffer.from('89504e470d0a1a0a0000000d', 'hex') }, 'p is binary'],
    ['a huge file', ['--input', 'p'], { p: 'x'.repeat(21e6) }, 'p is above the limit of 20000000 bytes'],
    ['bad JSON', ['--json', '{a'], {}, 'The prompt is not valid JSON'],
    [
      'a broken config',
      ['Hi'],
      { 'ganglion.config.ts': 'export default {' },
      'ganglion.config.ts could not be loaded',
    ],
    ['an unknown flag', ['Hi', '--modle'], {}, "unknown option '--modle'"],
  ])('%s gets a short message, exit code 2 and still one JSON document', async (_, args, files, message) => {
    const cwd = scratchFolder();
    for (const [name, content] of Object.entries(files)) writeFileSync(join(cwd, name), content);
    const { code, stdout, stderr } = await runHere(['run', '-o', 'json', ...args], { cwd });
    expect([code, stderr]).toEqual([2, expect.stringContaining(message)]);
    expect(stderr).not.toMatch(/^\s+at /m);
    const output = engineOutputSchema.parse(JSON.parse(stdout));
    expect(output).toMatchObject({ status: 'failed', error: { message: expect.stringContaining(message) } });
  });
});

test('--output json keeps everything else off stdout, and the text exact', async () => {
  const cwd = scriptedProject(`[() => { console.log('noise'); return 'a\\u009b\\u202eb'; }]`);
  const { code, stdout, stderr } = await runCli(['run', 'Hi', '-o', 'json', '--debug'], { cwd });
  expect([code, JSON.parse(stdout).content]).toEqual([0, 'a\u009b\u202eb']);
  expect(stdout).not.toMatch(/[\u009b\u202e]/);
  for (const text of ['noise', 'llm_call_end', 'phase execution (']) expect(stderr).toContain(text);
});

test('--output markdown prints only the final answer', async () => {
  const cwd = scriptedProject(
    `[{ text: 'Looking.', toolCalls: [{ name: 'list-dir', input: { path: '.' } }] }, '**Done**']`,
  );
  expect((await runHere(['run', 'Hi', '-o', 'markdown'], { cwd })).stdout).toBe('**Done**\n');
});

test('--resume continues the latest run, named or not', async () => {
  const cwd = scriptedProject('[(request) => String(request.messages.length)]');
  const first = await runCli(['run', 'Hi', '--resume'], { cwd });
  expect(first).toMatchObject({ stdout: '1\n', stderr: expect.stringContaining('no session to resume') });
  expect((await runCli(['run', 'Hi', '--resume'], { cwd })).stdout).toBe('3\n');
});

test('a cut-off answer exits with 3', async () => {
  const cwd = scriptedProject(`[{ text: 'Half', finishReason: 'length' }]`);
  expect(await runHere(['run', 'Hi'], { cwd })).toMatchObject({ code: 3, stdout: 'Half\n' });
});

const HANG = `[(_, call) => new Promise((_, reject) => {
  const busy = setInterval(() => {}, 1000);
  call.signal.addEventListener('abort', () => { clearInterval(busy); reject(call.signal.reason); });
  call.onText('Begun');
})]`;

test('--timeout ends a run', async () => {
  const { code, stdout } = await runHere(['run', 'Hi', '--timeout', '50', '-o', 'json'], {
    cwd: scriptedProject(HANG),
  });
  expect([code, JSON.parse(stdout).error.code]).toEqual([1, 'BUDGET_EXHAUSTED']);
});

test.each([
  ['SIGINT', 130],
  ['SIGTERM', 143],
])('%s cancels a streaming run, whose stdin was left open', async (signal, code) => {
  const child = spawn(process.execPath, [...CLI, 'run', 'Hi'], { cwd: scriptedProject(HANG) });
  onTestFinished(() => void child.kill('SIGKILL'));
  expect(String(await once(child.stdout, 'data'))).toBe('Begun');
  child.kill(signal);
  expect(await once(child, 'exit')).toEqual([code, null]);
});

test('--save-image writes every image, and replaces only the file named', async () => {
  const web = await site({ '/b': serve('image/png', 'second') });
  const cwd = scratchFolder();
  const content = [
    { type: 'image', mimeType: 'image/png', data: btoa('first') },
    { type: 'image', url: `${web.url}/b` },
  ];
  const reply = {
    message: { role: 'assistant', content },
    finishReason: 'stop',
    usage: { input: 1, output: 1 },
  };
  writeFileSync(
    join(cwd, 'ganglion.config.mjs'),
    `export default { tools: { web: { allowHosts: ['${web.host}'] } },
      providers: { art: { id: 'art', defaultModel: 'm', chat: async () => (${JSON.stringify(reply)}) } } };`,
  );
  writeFileSync(join(cwd, 'cat-2.png'), 'mine');
  expect((await runHere(['run', 'Draw', '--save-image', 'cat.png'], { cwd })).code).toBe(0);
  const saved = ['cat.png', 'cat-2.png', 'cat-3.png'].map((name) => readFileSync(join(cwd, name), 'utf8'));
  expect(saved).toEqual(['first', 'mine', 'second']);
});

test('--save-image saves what the text-to-image model made, into a folder', async () => {
  const { url } = await site({
    '/images/generations': serve('application/json', JSON.stringify({ data: [{ b64_json: btoa('cat') }] })),
  });
  const cwd = scratchFolder();
  const capabilityMapping = {
    'high-reasoning': { provider: 'mock', model: 'm' },
    'text-to-image': { provider: 'openai', model: 'painter' },
  };
  writeFileSync(
    join(cwd, 'ganglion.config.mjs'),
    `import { MockProviderAdapter } from '${TESTING}';
    const mock = new MockProviderAdapter([{ toolCalls: [{ name: 'generate-image', input: { prompt: 'A cat' } }] }, 'Here.']);
    export default { providers: { mock, openai: { apiKey: 'key', baseURL: '${url}' } }, models: ${JSON.stringify({ capabilityMapping })} };`,
  );
  expect(await runHere(['run', 'Draw', '--save-image', 'art/'], { cwd })).toMatchObject({
    code: 0,
    stdout: 'Here.\n',
  });
  expect(readFileSync(join(cwd, 'art/image-1.png'), 'utf8')).toBe('cat');
});

test.each([
  ['the provider that is mapped', 'openai', [], 'mapped'],
  ['the provider that is named', 'mock', ['--provider', 'openai', '--model', 'named'], 'named'],
])(
  'connection flags go to %s, over the configuration and the environment',
  async (_, provider, flags, model) => {
    const [server, other] = [await modelServer([dialects.openai.text('Hello')]), await site()];
    const cwd = scratchFolder();
    const config = {
      providers: { mock: {}, openai: { apiKey: 'filed', baseURL: other.url, organization: 'filed' } },
      models: { capabilityMapping: { 'high-reasoning': { provider, model: 'mapped' } } },
    };
    writeFileSync(join(cwd, 'c.json'), JSON.stringify(config));
    const line = `run Hi --config c.json --api-base ${server.url} --api-key k --organization o --project p`;
    const { stdout } = await runHere([...line.split(' '), ...flags], {
      cwd,
      env: { OPENAI_API_KEY: 'ambient' },
    });
    expect([stdout, other.connections]).toEqual(['Hello\n', 0]);
    expect(server.requests).toMatchObject([
      {
        body: { model },
        headers: { authorization: 'Bearer k', 'openai-organization': 'o', 'openai-project': 'p' },
      },
    ]);
  },
);

test('connection flags leave a mock alone, and a bad one is named', async () => {
  const run = (base) => runHere(['run', 'Hi', '--api-base', base], { cwd: scriptedProject("['Hello']") });
  expect((await run((await site()).url)).stdout).toBe('Hello\n');
  expect(await run('nonsense')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('Check --api-base'),
  });
});

test('the agent has the tools, descriptors and a budget for coding, unless the configuration says otherwise', async () => {
  const cwd = scriptedProject(
    `[({ system, tools }) => ({ text: JSON.stringify([system, tools.map(({ name }) => name)]), usage: { input: 500000, output: 1 } })]`,
    'budget: { maxToolCalls: 5 }',
  );
  mkdirSync(join(cwd, '.ganglion/rules'), { recursive: true });
  writeFileSync(
    join(cwd, '.ganglion/rules/tabs.md'),
    '---\nname: tabs\ndescription: Style\n---\nIndent with tabs.',
  );
  writeFileSync(join(cwd, '.ganglion/rules/bad.md'), '---\nname: [\n---\n');
  const { code, stdout, stderr } = await runHere(['run', 'Edit a file'], { cwd });
  expect(code).toBe(0);
  for (const text of ['Indent with tabs.', 'read before you edit', '"edit-file"'])
    expect(stdout).toContain(text);
  expect(stderr).toMatch(/^(warning|error): .*bad\.md/);
});

test('--plan-mode shows the plan once, and runs it only when approved', async () => {
  const step =
    "{ id: 'w', kind: 'tool', description: 'Write it', tool: 'write-file', input: { path: 'a.txt', content: 'A' } }";
  const cwd = scriptedProject(
    "['Written.']",
    `planning: { templates: [{ name: 't', match: 'go', steps: [${step}, { id: 'a', kind: 'answer', description: 'Say so', dependsOn: ['w'] }] }] }`,
  );
  const args = ['run', 'go', '--plan-mode', '--no-validation'];
  const unattended = await runCli(args, { cwd });
  expect(unattended.stderr.match(/write-file.*a\.txt/g)).toHaveLength(1);
  expect([unattended.code, existsSync(join(cwd, 'a.txt'))]).toEqual([1, false]);
  expect(await runCli([...args, '--yes'], { cwd })).toMatchObject({ code: 0, stdout: 'Written.\n' });
  expect(readFileSync(join(cwd, 'a.txt'), 'utf8')).toBe('A');
});
