import { createReadStream, mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { loadConfig } from '../../src/cli/config-file.js';
import { readPrompt } from '../../src/cli/prompt.js';
import { readText } from '../../src/cli/read-text.js';
import { readInput } from '../../src/cli/tasks/input.js';
import { testEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';

const TOOL = `---
kind: tool
name: refund
description: Refund a café order
sideEffect: write
idempotent: false
timeout: 5000
tags: [billing, money]
trigger:
  type: always
inputSchema:
  required: [order]
---
One.

Two.
`;
const AGENT =
  '---\nkind: agent\nname: a\ndescription: d\ntools: [read-file, x]\ndisallowedTools: [x]\n---\nHelp.\n';
const JSON_TEXT = '{\n  "name": "café",\n  "ids": [1, 2]\n}\n';
const CONFIG = 'export default {\n  toolUse: { systemPromptSuffix: `déjà\nvu` },\n};\n';

function saved(name, content) {
  const path = join(scratchFolder(), name);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
  return path;
}

async function descriptorsIn(content, name = 'd.md') {
  const engine = testEngine({ registry: { descriptorPaths: [dirname(saved(name, content))] } });
  await engine.start();
  const { descriptors, problems } = engine.registry.report();
  return {
    loaded: descriptors.map(({ kind, name }) => engine.registry.get(kind, name)),
    problems: problems.map(({ line, message }) => `${line}: ${message}`),
  };
}

const taskInput = (content) => readInput(undefined, saved('in.json', content));
const jsonPrompt = (content) =>
  readPrompt([], { input: saved('in.json', content), json: true }, 1e6, undefined);
const configIn = (content, name = 'c.mjs') => loadConfig({ config: saved(name, content) });

const READERS = [
  ['a descriptor', TOOL, descriptorsIn],
  ['a task input', JSON_TEXT, taskInput],
  ['a JSON prompt', JSON_TEXT, jsonPrompt],
  [
    'a prompt',
    'Read the café menu.\n\n  - all\n',
    (text) => readPrompt([], { input: saved('p', text) }, 1e6, undefined),
  ],
  ['a configuration', CONFIG, async (text) => (await configIn(text)).toolUse],
  [
    'a JSON configuration',
    '{\n"dataDir": "café"\n}',
    async (text) => (await configIn(text, 'c.json')).dataDir,
  ],
];

const SAVINGS = {
  'a byte order mark': (text) => `\uFEFF${text}`,
  'two marks': (text) => `\uFEFF\uFEFF${text}`,
  'UTF-16 and CRLF': (text) => Buffer.from(`\uFEFF${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
  'UTF-16BE with no mark': (text) => Buffer.from(text, 'utf16le').swap16(),
  CR: (text) => text.replaceAll('\n', '\r'),
  'blank lines around it': (text) => `\n\n${text}\n\n`,
};

describe.each(READERS)('%s', (_, clean, read) => {
  test.each(Object.entries(SAVINGS))('reads the same with %s', async (_, save) => {
    expect(await read(save(clean))).toEqual(await read(clean));
  });

  test('in a code page is refused, by line', async () => {
    const outcome = await read(Buffer.from(clean, 'latin1')).catch((error) => ({
      problems: [error.message],
    }));
    const line = clean.split('é')[0].split('\n').length;
    expect(outcome.problems).toEqual([expect.stringContaining(`is not valid UTF-8 at line ${line}.`)]);
  });
});

test('UTF-32 is named', async () => {
  const path = saved('p', Buffer.from('fffe000068000000', 'hex'));
  await expect(readText(createReadStream(path), 'p', 100)).rejects.toThrow('UTF-32');
});

describe('JSON', () => {
  test.each([
    ['', 'it is empty'],
    ['```json\n{}\n```', 'line 1 has a Markdown fence'],
    ['{"url": "http://a#b",\n// it\'s "new"\n"a": 1}', 'line 2 has a comment'],
    ['{\n"a": "\\",]",\n"b": 1,\n}', 'line 3 has a comma after the last item'],
    ["{'a': 1}", 'single or curly quotes'],
    ['{“a”: 1}', 'single or curly quotes'],
    ['{"a": NaN}', 'a value that JSON lacks'],
    ['{"a": True}', 'lower case'],
    ['{"a":\u00A01}', 'no-break'],
    ['{\n  a: 1}', 'line 2 has a key without quotes'],
    ['{"a": "C:\\\\ok",\n"b": "C:\\Users"}', 'line 2 has a lone backslash'],
    ['{"a": 1}\n{"a": 2}\n', 'in one list'],
    ['{"a": 1\n\n"b": 2}', 'line 3'],
    ['{"a": 1,\n"id": 9007199254740993}', 'line 2, has the number 9007199254740993'],
    ['[1e999]', 'too large'],
  ])('%j is refused with its cause', async (text, cause) => {
    await expect(taskInput(text)).rejects.toThrow(cause);
    if (text) await expect(jsonPrompt(text)).rejects.toThrow(cause);
  });

  test('numbers that survive, and digits in text, pass', async () => {
    const text = '[9007199254740991, -0, 0.12345678901234567890, 1e30, 1.50, "9007199254740993"]';
    expect(await taskInput(text)).toEqual(JSON.parse(text));
  });
});

describe('a descriptor', () => {
  test.each([
    ['capitalised keys', TOOL, TOOL.replace(/^(?!side|idem)[a-z](?=\w+:)/gm, (first) => first.toUpperCase())],
    ['capitalised words', TOOL, TOOL.replace(/tool|write|always/g, (word) => word.toUpperCase())],
    ['snake case', TOOL, TOOL.replace('inputSchema', 'input_schema')],
    ['a quoted number', TOOL, TOOL.replace('5000', '"5000"')],
    ['no-break spaces', TOOL, TOOL.replace(/(?<=^ ?|[:,]) /gm, '\u00A0')],
    [
      'other spellings of its tool lists',
      AGENT,
      AGENT.replace('tools', 'Tools').replace('edTools', 'ed-tools'),
    ],
  ])('reads the same with %s', async (_, clean, typed) => {
    const expected = await descriptorsIn(clean);
    expect(expected).toMatchObject({ loaded: [{}], problems: [] });
    expect(typed).not.toBe(clean);
    expect(await descriptorsIn(typed)).toEqual(expected);
  });

  test.each([
    [AGENT.replace('[x]', '[“x”]'), 'd.md', '6: disallowedTools has curly quotes'],
    [TOOL.replace('timeout: 5000', 'Timeout: soon'), 'd.md', '7: Invalid descriptor: timeout'],
    [TOOL, 'd.md.txt', 'Remove ".txt"'],
  ])('that cannot be read says why (%#)', async (text, name, cause) => {
    expect(await descriptorsIn(text, name)).toEqual({
      loaded: [],
      problems: [expect.stringContaining(cause)],
    });
  });
});

describe('a configuration', () => {
  test('loads whatever the case of its extension', async () => {
    expect((await configIn(CONFIG, 'C.TS')).toolUse.systemPromptSuffix).toBe('déjà\nvu');
    expect((await configIn('{"dataDir":"d"}', 'C.JSON')).dataDir).toBe('d');
  });

  test('that is empty, or JSON with a comment, is refused', async () => {
    await expect(configIn('\n')).rejects.toMatchObject({
      code: 'INVALID_CONFIG',
      message: expect.stringContaining('is empty'),
    });
    await expect(configIn('{\n// none\n}', 'c.json')).rejects.toThrow('line 2 has a comment');
  });

  test.each(['const config = {};', 'export const config = {};', 'export default () => ({});'])(
    'written as %j is refused',
    (text) => expect(configIn(text)).rejects.toThrow('End it with: export default config;'),
  );

  test.each(['export default {};', 'const a = {}; export { a as default };', "export const dataDir = 'd';"])(
    'written as %j loads',
    (text) => expect(configIn(text)).resolves.toHaveProperty('dataDir'),
  );

  test('under a name that is not read causes a warning', async () => {
    const [before, warn] = [process.cwd(), vi.spyOn(console, 'error').mockImplementation(() => {})];
    process.chdir(dirname(saved('ganglion.config.ts.txt', CONFIG)));
    onTestFinished(() => {
      process.chdir(before);
      warn.mockRestore();
    });
    await loadConfig();
    expect(warn.mock.calls).toEqual([[expect.stringContaining('ganglion.config.ts.txt is not read')]]);
  });

  test('has the same MCP servers whatever the case of their keys', async () => {
    const serversOf = async (fs) =>
      (await configIn(JSON.stringify({ mcpServers: { fs } }), 'c.json')).mcpServers;
    expect(
      await serversOf({
        Type: 'STDIO',
        Command: 'x',
        Args: ['a'],
        ENV: { a_b: '1' },
        timeout_ms: 5,
        Enabled: false,
      }),
    ).toEqual(
      await serversOf({
        type: 'stdio',
        command: 'x',
        args: ['a'],
        env: { a_b: '1' },
        timeoutMs: 5,
        disabled: true,
      }),
    );
  });
});
