import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { defineTool } from 'ganglion';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { recordingLogger, testEngine } from '../support/engine.js';
import { ROOT, scratchFolder } from '../support/folders.js';

const PAY = { name: 'pay', description: 'Pays' };

async function started(config = {}, tool?) {
  const logger = recordingLogger();
  const engine = testEngine({ ...config, logger, logLevel: 'warn' });
  if (tool) await engine.registry.register(tool);
  await engine.start();
  const warnings = logger.lines.filter(({ level }) => level === 'warn').map(({ message }) => message);
  return { registry: engine.registry, warnings };
}

const FORMS = {
  defineTool: (traits) =>
    started({}, defineTool({ ...PAY, ...traits, input: z.object({}), execute: () => 1 })),
  'an object': (traits) => started({}, { kind: 'tool', ...PAY, ...traits }),
  'a file'(traits) {
    const folder = scratchFolder();
    const lines = Object.entries({ kind: 'tool', ...PAY, ...traits }).map((field) => field.join(': '));
    writeFileSync(join(folder, 'pay.md'), `---\n${lines.join('\n')}\n---\n`);
    return started({ registry: { descriptorPaths: [folder] } });
  },
};

describe.each(Object.entries(FORMS))('a tool from %s', (_, register) => {
  test.each(['write', 'irreversible'])(
    'draws one warning for a bare sideEffect of %s',
    async (sideEffect) => {
      const { registry, warnings } = await register({ sideEffect });
      expect(warnings).toEqual([expect.stringMatching(/tool "pay".*Set idempotent: false/)]);
      expect(registry.get('tool', 'pay').idempotent).toBe(true);
    },
  );

  test.each([
    {},
    { sideEffect: 'readonly' },
    { sideEffect: 'write', idempotent: true },
    { sideEffect: 'write', idempotent: false },
  ])('draws none for %j', async (traits) => {
    expect((await register(traits)).warnings).toEqual([]);
  });
});

test('built-in and MCP tools draw none', async () => {
  const server = join(ROOT, 'node_modules/@modelcontextprotocol/server-filesystem/dist/index.js');
  const { registry, warnings } = await started({
    tools: { builtin: true },
    mcpServers: { files: { command: process.execPath, args: [server, scratchFolder()] } },
  });
  const writers = registry.list('tool').filter(({ sideEffect }) => sideEffect !== 'readonly');
  expect(writers.map(({ name }) => name)).toEqual(
    expect.arrayContaining(['write-file', expect.stringContaining('write_file')]),
  );
  expect(warnings).toEqual([]);
});

/** The text of each call of `defineTool` or `defineCapability`, up to its closing bracket. */
function* callsIn(text: string) {
  for (const { index, 0: opening } of text.matchAll(/define(Tool|Capability)\((?=\{)/g)) {
    let end = index + opening.length;
    for (let depth = 1; depth > 0 && end < text.length; end++) depth += { '(': 1, ')': -1 }[text[end]] ?? 0;
    yield text.slice(index, end);
  }
}

test('every example of a tool says whether it is idempotent', () => {
  const filesIn = (folder: string) =>
    readdirSync(join(ROOT, folder), { recursive: true, encoding: 'utf8' })
      .filter((name) => /\.(ts|md)$/.test(name) && !name.includes('node_modules'))
      .map((name) => readFileSync(join(ROOT, folder, name), 'utf8'));
  const texts = [
    readFileSync(join(ROOT, 'README.md'), 'utf8'),
    ...['docs', 'examples', 'src/cli/templates'].flatMap(filesIn),
    ...filesIn('src').flatMap((source) => source.match(/@example.*?\*\//gs) ?? []),
  ];
  const examples = texts.flatMap((text) => [
    ...callsIn(text),
    // Descriptor objects and front matter are known by these fields, and end at a blank line.
    ...text.split('\n\n').filter((block) => /^ *(sideEffect|requiresApproval|inputSchema): /m.test(block)),
  ]);
  expect(examples.length).toBeGreaterThan(10);
  expect(examples.filter((example) => !/idempotent: (true|false)/.test(example))).toEqual([]);
});
