/** Input that would take hours, or all of the heap, if it were taken as it comes. Threads run from `dist/`. */
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { FileBackend } from 'ganglion/tools';
import { describe, expect, test } from 'vitest';
import { fillText } from '../../src/plans/references.js';
import { toDraft2020 } from '../../src/protocol/schemas/dialects.js';
import { sourceOf } from '../../src/providers/part-source.js';
import { toolCallOf } from '../../src/providers/tool-calls.js';
import { wireSchema, wireTools } from '../../src/providers/tool-schema.js';
import { parseMarkdown } from '../../src/registry/files/front-matter.js';
import { checkSchema, problemsIn } from '../../src/tools/schema-checks.js';
import { denialOf } from '../../src/tools/terminal/deny.js';
import { readPage } from '../../src/tools/web/read-page.js';
import { Turns } from '../../src/util/turns.js';
import { deferred } from '../../src/util/waiting.js';
import { addTool, callTo, lastText, scriptedEngine } from '../support/engine.js';
import { ROOT, scratchFolder } from '../support/folders.js';
import { runCommand } from '../support/processes.js';

const BACKTRACKS = '^(\\w+\\s?)*$';
const NEAR_MISS = `${'a'.repeat(60)}!`;
const named = (count, value) =>
  Object.fromEntries(Array.from({ length: count }, (_, n) => [`p${n}`, value(n)]));
const next = (n) => ({ $ref: `#/$defs/p${n + 1}` });

describe.concurrent('a check that would never end is stopped', () => {
  test.for([
    ['a pattern', { pattern: BACKTRACKS }, NEAR_MISS],
    [
      'references that double',
      {
        $ref: '#/$defs/p0',
        $defs: named(60, (n) => (n < 59 ? { allOf: [next(n), next(n)] } : { minLength: 1 })),
      },
      'a',
    ],
  ])('%s', async ([name, schema, value], { expect }) => {
    expect(await problemsIn(value, schema, name)).toEqual([
      expect.stringMatching(/^checking the value takes /),
    ]);
  });
});

describe('schemas', () => {
  test("a model's argument that a pattern cannot decide is refused, and another user is served meanwhile", async () => {
    const ask = (request) => (lastText(request) === 'fine' ? '{"a":"b"}' : callTo('greet', { a: NEAR_MISS }));
    const { engine, model } = scriptedEngine([ask, ask, 'done']);
    const schema = { type: 'object', properties: { a: { pattern: BACKTRACKS } } };
    const calls = await addTool(engine, 'greet', () => 'hi', { inputSchema: schema });
    const slow = engine.run('slow', { principal: { userId: 'ann' } });
    await expect.poll(() => model.requests.length).toBe(1);
    expect((await engine.run('fine', { principal: { userId: 'bob' }, outputSchema: schema })).value).toEqual({
      a: 'b',
    });
    await slow;
    expect(lastText(model.requests[2])).toContain('takes more than 2000 ms');
    expect(calls).toEqual([]);
  });

  test('look-around, back-references, formats and defaults work on the thread', async () => {
    const row = {
      properties: { size: { default: 20 }, twice: { pattern: '^(?!x)(.)\\1$' }, at: { format: 'date' } },
    };
    const schema = { properties: { rows: { items: row } } };
    const value = { rows: [{ twice: 'aa' }, { size: 1 }], method() {} };
    expect(await problemsIn(value, schema, '')).toEqual([]);
    expect(value.rows).toEqual([{ twice: 'aa', size: 20 }, { size: 1 }]);
    expect(await problemsIn({ rows: [{ twice: 'xx', at: 'soon' }] }, schema, '')).toHaveLength(2);
    await expect(checkSchema({ pattern: '(' }, '')).rejects.toThrow('Invalid regular expression');
  });

  test('defaults cannot make a small value huge', async () => {
    const value = Array.from({ length: 1_000 }, () => ({}));
    const schema = { items: { properties: { a: { default: 'a'.repeat(20_000) } } } };
    expect(await problemsIn(value, schema, '')).toEqual([expect.stringContaining('too large')]);
    expect(value[0]).toEqual({});
  });

  test('ten problems are reported, each of them short', async () => {
    const value = Object.fromEntries(Array.from({ length: 30 }, (_, n) => [`${n}`.repeat(5_000), 0]));
    const problems = await problemsIn(value, { additionalProperties: false }, '');
    expect(problems.map(({ length }) => length)).toEqual(Array(10).fill(1_001));
  });

  test.each([
    ['long', { description: 'a'.repeat(1_000_001) }, 'larger than'],
    ['wide', { properties: named(20_000, () => ({})) }, 'larger than'],
    ['deep', JSON.parse(`${'{"not":'.repeat(200)}{}${'}'.repeat(200)}`), 'levels deep'],
  ])('an output schema that is too %s is refused before any call', async (_, outputSchema, message) => {
    const { engine, model } = scriptedEngine([]);
    const { error } = await engine.run('x', { outputSchema });
    expect(error).toMatchObject({ code: 'INVALID_INPUT', message: expect.stringContaining(message) });
    expect(model.requests).toEqual([]);
  });

  test('references cannot have one part written out many times', () => {
    const deep = JSON.parse(`${'{"not":'.repeat(50)}{"title":"${'a'.repeat(500_000)}"}${'}'.repeat(50)}`);
    const anyOf = Array.from({ length: 50 }, (_, n) => ({ $ref: `#${'/not'.repeat(n + 1)}` }));
    expect(() => toDraft2020({ ...deep, anyOf })).toThrow('larger than');
  });

  test('a tool whose root would merge into an endless schema is left out', () => {
    const $defs = named(200, (n) => ({
      ...(n < 198 && { anyOf: [next(n), next(n + 1)] }),
      ...(n >= 198 && { properties: { a: { const: n } } }),
    }));
    const warnings = [];
    const tools = [{ name: 't', inputSchema: { $ref: '#/$defs/p0', $defs } }];
    expect(wireTools(tools, 'openai', (warning) => warnings.push(warning))).toEqual([]);
    expect(warnings).toEqual([expect.stringContaining('too many branches')]);
  });

  test('Gemini gets no loop of required references, however long the search for one', () => {
    const $defs = named(2_000, (n) => ({ properties: { a: next(n < 1_999 ? n : -1) }, required: ['a'] }));
    const sent = wireSchema({ inputSchema: { properties: { a: next(-1) }, $defs } }, 'gemini');
    expect(Object.values(sent.$defs).flatMap(({ required }) => required)).toEqual([]);
  });
});

test('a page that is too slow to convert comes as plain text', async () => {
  const html = `<title>T</title><table>${'<tr><td>a</td></tr>'.repeat(9_000)}</table>`;
  const { title, markdown } = await readPage(html, 'http://a.test', true, { principal: {} });
  expect([title, markdown.match(/a/g).length]).toEqual(['T', 9_000]);
});

test('a bundle that can start no thread still stops a check, and converts a page', async () => {
  const outfile = join(scratchFolder(), 'bundle.mjs');
  const contents = `
    import { problemsIn } from './src/tools/schema-checks.js';
    import { readPage } from './src/tools/web/read-page.js';
    console.log(await problemsIn('${NEAR_MISS}', ${JSON.stringify({ pattern: BACKTRACKS })}, ''));
    console.log(await readPage('<b>bee</b>', 'http://a.test', true, { principal: {} }));`;
  const js = "import { createRequire as make } from 'node:module'; const require = make(import.meta.url);";
  await build({
    stdin: { contents, resolveDir: ROOT },
    bundle: true,
    platform: 'node',
    format: 'esm',
    banner: { js },
    outfile,
  });
  const { stdout, stderr } = await runCommand(process.execPath, [outfile]);
  expect(stdout).toMatch(/takes more than 500 ms.*bee/s);
  expect(stderr).toContain('cannot start a thread');
});

test("one owner's backlog takes one place, and others go between its turns", async () => {
  const turns = new Turns(1);
  const [order, first] = [[], deferred()];
  const take = (owner) => turns.take(owner, () => first.promise.then(() => order.push(owner)));
  const all = ['a', 'a', 'a', 'b', 'c'].map(take);
  first.resolve();
  await Promise.all(all);
  expect(order).toEqual(['a', 'b', 'c', 'a', 'a']);
});

describe('the deny list', () => {
  test.each([
    ['wrappers around eval', `${'env eval '.repeat(10_000)}ls`],
    ['substitutions', `${'echo $('.repeat(200)}${'a'.repeat(90_000)}${')'.repeat(200)}`],
  ])('refuses a line that it would have to read too often: %s', (_, line) =>
    expect(denialOf(line, [])).toBe('it nests too much to be checked'),
  );

  test('reads a long line that is only long', () => {
    expect(denialOf(`sudo rm -${'r'.repeat(99_000)}1 /`, [])).toBeUndefined();
    expect(denialOf(`sudo sh -c '${'ls; '.repeat(24_000)}rm -fr /'`, [])).toContain('deletes');
  });
});

describe('file tools', () => {
  function workspace(text) {
    const root = scratchFolder();
    writeFileSync(join(root, 'f'), text);
    return { root, files: new FileBackend({ workspaceRoot: root }) };
  }

  test('an edit that would multiply a file is refused before it is made', async () => {
    const { files } = workspace('a'.repeat(100_000));
    const edits = [{ oldString: 'a', newString: 'b'.repeat(100_000), replaceAll: true }];
    await expect(files.apply({ path: 'f', edits })).rejects.toThrow('larger than the 16 MiB');
  });

  test('a large file is patched, or the patch refused, as a small one is', async () => {
    const rest = 'a\n'.repeat(300_000);
    const { root, files } = workspace(`first\n${rest}`);
    const patch = '--- a/f\n+++ b/f\n@@ -1,2 +1,2 @@\n-first\n+last\n a\n';
    await files.apply({ patch });
    expect(readFileSync(join(root, 'f'), 'utf8') === `last\n${rest}`).toBe(true);
    await expect(files.apply({ patch })).rejects.toMatchObject({ code: 'TOOL_FAILED', retryable: false });
  });

  test('stars in a glob or in .gitignore do not backtrack', async () => {
    const { root, files } = workspace('');
    const stars = `${'*a'.repeat(25)}*b`;
    mkdirSync(join(root, 'd'));
    writeFileSync(join(root, 'd', 'a'.repeat(200)), '');
    writeFileSync(join(root, '.gitignore'), stars);
    expect((await files.glob(`d/${stars}`)).results).toEqual([]);
    expect((await files.glob('d/*')).results).toHaveLength(1);
  });
});

test('long runs of one character are read in one pass', () => {
  const long = (unit) => unit.repeat(1_000_000);
  expect(sourceOf({ type: 'image', url: `data:${long('a')}` }).kind).toBe('url');
  expect(parseMarkdown(`---\nname: a\nb:${long(' ')}c\n---\n${long('\r')}`, () => {}).fields.b).toBe('c');
});

test("a model's arguments and references cannot be endless", () => {
  const json = `${'{"a":'.repeat(50_000)}0${'}'.repeat(50_000)}`;
  expect(toolCallOf({ id: 'c', name: 't', json }, [], false).malformed).toContain('levels deep');
  const result = 'a'.repeat(1_000_000);
  expect(() => fillText('{{a}}'.repeat(10_000), () => result)).toThrow('longer than');
});
