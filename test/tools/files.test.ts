import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { BUILTIN_GROUPS } from '../../src/config/settings/tools.js';
import { FileBackend } from '../../src/tools/files/backend.js';
import { commit } from '../../src/tools/files/commit.js';
import { Draft } from '../../src/tools/files/draft.js';
import { callTo, lastText, scriptedEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';

function project(contents = {}, root = scratchFolder()) {
  const at = (name) => join(root, name);
  const put = (name, content) => {
    fs.mkdirSync(dirname(at(name)), { recursive: true });
    fs.writeFileSync(at(name), content);
  };
  for (const [name, content] of Object.entries(contents)) put(name, content);
  const files = new FileBackend({ workspaceRoot: root, dataDir: at('state') });
  return {
    root,
    at,
    put,
    files,
    text: (name) => fs.readFileSync(at(name), 'utf8'),
    edit: (path, oldString, newString, replaceAll = false) =>
      files.apply({ path, edits: [{ oldString, newString, replaceAll }] }),
    git: (...args) => execFileSync('git', args, { cwd: root, encoding: 'utf8', stdio: 'pipe' }),
    found: async (options = {}) => (await files.search('needle', options)).results.map(({ path }) => path),
  };
}

it('runs each tool through the engine, asking with a diff about every write that is allowed', async () => {
  const { root, text } = project({ 'src/a.ts': 'one(\ntwo\n' });
  const steps = [
    ['list-dir', {}, 'src/'],
    ['glob', { pattern: '**/*.ts' }, 'src/a.ts'],
    ['search-code', { pattern: 'one(' }, expect.stringMatching(/^src\/a.ts:1:one\(\n.*fixed string/)],
    [
      'read-file',
      { path: 'src/a.ts', limit: 1 },
      '{"content":"1\\tone(","totalLines":2,"hasMore":true,"nextOffset":2}',
    ],
    ['edit-file', { path: 'src/a.ts', oldString: 'two', newString: '$&' }, 'updated src/a.ts'],
    ['write-file', { path: 'new/b', content: 'b\n' }, 'created new/b'],
    ['multi-edit', { path: 'new/b', edits: [{ oldString: 'b', newString: 'c' }] }, 'updated new/b'],
    ['apply-patch', { patch: '--- a/new/b\n+++ /dev/null\n@@ -1 +0,0 @@\n-c\n' }, 'deleted new/b'],
    ['write-file', { path: '../b', content: '' }, expect.stringContaining('outside the workspace')],
    ['apply-patch', { patch: '*** Add File: .git/b\n+b' }, expect.stringContaining("git's own data")],
    ['apply-patch', { patch: 'b' }, expect.stringContaining('names no file')],
  ];
  const { engine, model } = scriptedEngine(
    [...steps.map(([name, input]) => callTo(name, input)), { text: 'Done' }],
    {
      tools: { builtin: [...BUILTIN_GROUPS.files] },
      safety: { workspaceRoot: root },
    },
  );
  const previews = [];
  engine.onApproval(({ preview }) => previews.push(preview) > 0);
  await engine.run('Go');
  expect(model.requests.slice(1).map(lastText)).toEqual(steps.map((step) => step[2]));
  expect(text('src/a.ts')).toBe('one(\n$&\n');
  expect(previews).toEqual([
    '--- a/src/a.ts\n+++ b/src/a.ts\n@@ -1,2 +1,2 @@\n one(\n-two\n+$&\n',
    '--- /dev/null\n+++ b/new/b\n@@ -0,0 +1,1 @@\n+b\n',
    '--- a/new/b\n+++ b/new/b\n@@ -1,1 +1,1 @@\n-b\n+c\n',
    '--- a/new/b\n+++ /dev/null\n@@ -1,1 +0,0 @@\n-c\n',
  ]);
});

describe('the workspace', () => {
  it('judges the real destination, and shows nothing that it refuses', async () => {
    const outside = project({ secret: 'needle' });
    const hidden = [
      'state/key',
      '.ganglion/approvals.jsonl',
      'sub/.Ganglion/sessions/s',
      'home/.ganglion/skills/s',
    ];
    const open = ['.ganglion/skills/s.md', 'a'];
    vi.stubEnv('HOME', join(outside.root, 'work/home'));
    onTestFinished(() => void vi.unstubAllEnvs());
    const { at, files, found, edit, text } = project(
      Object.fromEntries([...hidden, ...open].map((name) => [name, 'needle'])),
      outside.at('work'),
    );
    const links = {
      folder: '..',
      file: '../secret',
      dangling: '../new',
      sly: 'folder/../new',
      key: 'state/key',
      inside: 'a',
    };
    for (const [name, target] of Object.entries(links)) fs.symlinkSync(target, at(name));

    for (const path of [
      ...hidden,
      '../secret',
      '../work2/x',
      outside.at('secret'),
      'folder/secret',
      'folder/x/y',
      'file',
      'dangling',
      'sly',
      'key',
    ]) {
      await expect(files.read(path), path).rejects.toMatchObject({ code: 'TOOL_FORBIDDEN' });
      await expect(files.apply({ path, content: 'x' }), path).rejects.toMatchObject({
        code: 'TOOL_FORBIDDEN',
      });
    }
    await expect(files.glob('../*')).rejects.toThrow('outside the workspace');
    expect(await found()).toEqual([...open, 'inside']);
    expect((await files.glob('**')).results).toEqual([...open, 'inside']);
    expect((await files.list()).results).toEqual(['a', 'home/', 'inside', 'sub/']);

    await edit('inside', 'needle', 'pin');
    expect([text('a'), fs.readlinkSync(at('inside'))]).toEqual(['pin', 'a']);
    await expect(files.apply({ patch: '*** Delete File: inside' })).rejects.toThrow('is a link');
  });

  it.each(['ganglion.config.ts', 'sub/Ganglion.Config.json', '.git/config', 'sub/.git'])(
    'lets %s be read and not written',
    async (path) => {
      const { files, edit, at } = project({ [path]: 'x' });
      fs.symlinkSync(path, at('alias'));
      expect(await files.read(path)).toMatchObject({ content: '1\tx' });
      for (const name of [path, 'alias']) await expect(edit(name, 'x', 'y')).rejects.toThrow('cannot change');
    },
  );
});

describe('reading', () => {
  it('reaches every line by paging', async () => {
    const lines = Array.from({ length: 3000 }, (_, at) => `line ${at} of a rather long file`);
    const { files } = project({ a: `${lines.join('\r\n')}\r\n`, empty: '' });
    const pages = [];
    for (let offset = 1; offset; offset = pages.at(-1).nextOffset)
      pages.push(await files.read('a', { offset, withLineNumbers: false }));
    expect(pages.length).toBeGreaterThan(2);
    expect(pages.flatMap(({ content }) => content.split('\n'))).toEqual(lines);
    expect(await files.read('empty')).toEqual({ content: '', totalLines: 0, hasMore: false });
    await expect(files.read('a', { offset: 3001 })).rejects.toThrow('has 3000 lines');
  });

  it('gives an image as one, and a short reason for what it cannot show', async () => {
    const png = Buffer.from('89504e470d0a1a0a0000', 'hex');
    const { files, at } = project({ png, binary: Buffer.from([1, 0, 2, 0, 3, 0]), huge: '' });
    fs.truncateSync(at('huge'), 2 ** 30);
    execFileSync('mkfifo', [at('pipe')]);
    expect((await files.read('png')).parts[1]).toEqual({
      type: 'image',
      mimeType: 'image/png',
      data: png.toString('base64'),
    });
    const reasons = {
      binary: 'binary',
      huge: 'too large',
      pipe: 'not a regular',
      '.': 'folder',
      no: 'does not exist',
    };
    for (const [path, reason] of Object.entries(reasons))
      await expect(files.read(path)).rejects.toThrow(reason);
    expect((await files.search('x')).notes).toEqual([expect.stringMatching(/not searched.*2/)]);
  });
});

describe('writing', () => {
  it.each([
    ['UTF-8 with a mark', (text) => Buffer.from(`\uFEFF${text}`)],
    ['UTF-16LE', (text) => Buffer.from(`\uFEFF${text}`, 'utf16le')],
    ['UTF-16BE without a mark', (text) => Buffer.from(text, 'utf16le').swap16()],
    ['Latin-1', (text) => Buffer.from(text, 'latin1')],
  ])('keeps %s, CRLF and the mode', async (_, encode) => {
    for (const change of [
      { path: 'a', content: 'café\nnew\nend\n' },
      { path: 'a', edits: [{ oldString: 'é\nold', newString: 'é\nnew' }] },
      { patch: '--- a\n+++ a\n@@ -1,2 +1,2 @@\n café\n-old\n+new\n' },
    ]) {
      const { files, at, root } = project({ a: encode('café\r\nold\r\nend\r\n') });
      fs.chmodSync(at('a'), 0o775);
      await files.apply(change);
      expect(fs.readFileSync(at('a'))).toEqual(encode('café\r\nnew\r\nend\r\n'));
      expect([fs.statSync(at('a')).mode & 0o777, fs.readdirSync(root)]).toEqual([0o775, ['a']]);
    }
  });

  it('reads and writes Windows-1252, and says that it guessed', async () => {
    const high = Buffer.from(Array.from({ length: 128 }, (_, at) => 128 + at));
    const stored = (line) => Buffer.concat([Buffer.from(line, 'latin1'), high]);
    const { files, edit, at } = project({ a: stored('\x93old\x94\n') });
    expect(await files.read('a', { limit: 1 })).toMatchObject({
      content: '1\t“old”',
      note: expect.stringContaining('Windows-1252'),
    });
    await edit('a', '“old”', '5 € – Ÿ');
    expect(fs.readFileSync(at('a'))).toEqual(stored('5 \x80 \x96 \x9f\n'));
  });

  it('takes a lone CR for a line end where a file has no other', async () => {
    const { files, edit, text } = project({ a: 'one\rtwo\r', b: '1%\r2%\n' });
    await edit('a', 'one\ntwo', '1\n2\n3');
    await edit('b', '2', '3');
    expect([text('a'), text('b')]).toEqual(['1\r2\r3\r', '1%\r3%\n']);
    expect((await files.read('a')).totalLines).toBe(3);
  });

  it.each([1, 600])('leaves mixed line ends where they were, over %i replacements', async (count) => {
    const { edit, text } = project({ a: 'a\r\nb\nc\r\n'.repeat(count) });
    await edit('a', 'b', 'x', true);
    expect(text('a')).toBe('a\r\nx\nc\r\n'.repeat(count));
  });

  it.each([
    [
      [
        ['a', 'b'],
        ['missing', 'x'],
      ],
      'Edit 2 of f: oldString was not found',
    ],
    [[['zz', 'y']], 'more than once'],
    [[['a\te\u0301', 'y']], 'other tabs'],
    [[['a', 'a']], 'the same'],
    [[['', 'a']], 'empty'],
    [
      [
        ['a', 'b'],
        ['b', 'a'],
      ],
      'change nothing',
    ],
    [[['a', '→']], 'cannot hold'],
  ])('refuses %j and changes nothing', async (pairs, reason) => {
    const original = Buffer.from('a é zzz', 'latin1');
    const { files, at } = project({ f: original });
    const edits = pairs.map(([oldString, newString]) => ({ oldString, newString }));
    await expect(files.apply({ path: 'f', edits })).rejects.toThrow(reason);
    expect(fs.readFileSync(at('f'))).toEqual(original);
  });

  it('loses none of many parallel edits', async () => {
    const names = Array.from({ length: 20 }, (_, at) => `<${at}>`);
    const { root, text } = project({ a: names.join('') });
    await Promise.all(names.map((name) => project({}, root).edit('a', name, '.')));
    expect(text('a')).toBe('.'.repeat(20));
  });

  it("does not overwrite another program's change", async () => {
    const { files, put, text, root } = project({ a: 'old' });
    const draft = new Draft(files.workspace);
    for (const path of ['deep/er/b', 'a']) (await draft.open(path)).write('ours');
    put('a', 'theirs');
    await expect(commit(draft.changed())).rejects.toThrow('another program');
    expect([text('a'), fs.readdirSync(root)]).toEqual(['theirs', ['a']]);
  });

  it('puts files back when a later one cannot be written', async () => {
    const { files, text, root } = project({ a: 'old\n' });
    const patch = '*** Update File: a\n-old\n+new\n*** Add File: b\n+x\n*** Add File: b/c\n+x';
    await expect(files.apply({ patch })).rejects.toThrow(/^b /);
    expect([text('a'), fs.readdirSync(root)]).toEqual(['old\n', ['a']]);
  });
});

describe('patches', () => {
  const patchOf = (hunks) => ({ patch: `--- a/f\n+++ b/f\n${hunks}` });

  it.each([
    ['loose white space', '\tif  \n\told\n', '@@ -1,2 +1,2 @@\n if\n-old\n+\tnew', '\tif  \n\tnew\n'],
    ['wrong numbers', 'a\n\nb\n', '@@ -40,9 +40,1 @@\n a\n\n-b\n+c\n\n', 'a\n\nc\n'],
    ['the nearer match', 'x\n1\n2\n3\n4\nx\n', '@@ -5 +5 @@\n-x\n+y', 'x\n1\n2\n3\n4\ny\n'],
    ['an anchor', 'f:\nx\ng:\nx\n', '@@ g:\n-x\n+y', 'f:\nx\ng:\ny\n'],
    ['two anchors', 'A\nf\nx\nB\nx\nf\nx\n', '@@ B\n@@  f\n-x\n+y', 'A\nf\nx\nB\nx\nf\ny\n'],
    ['a mail signature', 'a\n', '@@ -1 +1 @@\n-a\n+b\n-- \n2.39.0\n\n', 'b\n'],
    ['hunks out of order', 'a\nb\n', '@@ -2 +2 @@\n-b\n+B\n@@ -1 +1 @@\n-a\n+A', 'A\nB\n'],
    ['lines like headers', '-- a\nb\n', '@@ -1 +1 @@\n--- a\n+++ a\n@@ -2 +2 @@\n-b\n+c', '++ a\nc\n'],
  ])('applies one with %s', async (_, before, hunks, after) => {
    const { files, text } = project({ f: before });
    await files.apply(patchOf(hunks));
    expect(text('f')).toBe(after);
  });

  it.each([
    ['@@\n-x\n+y', 'matches at lines 2 and 3'],
    ['@@\n-a\n+b\n--- a/g\n+++ b/g\n@@\n-no\n+y', 'Hunk 1 of g does not match'],
    ['@@\n-a\n+b\n--- /dev/null\n+++ b/g\n@@ -0,0 +1 @@\n+y', 'already exists'],
    ['@@\n-a\n+b\n--- a/g\n+++ /dev/null\n@@ -1 +0,0 @@\n-1', 'does not delete'],
    ['@@\n-a\n+b\n--- /dev/null\n+++ b/../g\n@@ -0,0 +1 @@\n+y', 'outside the workspace'],
    ['@@\n-a\nb', 'Line 5 of the patch'],
  ])('refuses all of %j', async (hunks, reason) => {
    const { files, text } = project({ f: 'a\nx\nx\n', g: '1\n2\n' });
    await expect(files.apply(patchOf(hunks))).rejects.toThrow(reason);
    expect([text('f'), text('g')]).toEqual(['a\nx\nx\n', '1\n2\n']);
  });

  it('applies what git writes', async () => {
    const before = { 'old name': 'moved\n', gone: 'bye\n', 'é.txt': 'a\nb', run: 'go\n' };
    const source = project(before);
    source.git('init');
    source.git('add', '.');
    const tree = source.git('write-tree').trim();
    fs.renameSync(source.at('old name'), source.at('new name'));
    fs.rmSync(source.at('gone'));
    fs.chmodSync(source.at('run'), 0o755);
    source.put('é.txt', 'a\nc\n');
    source.put('sub/empty', '');
    source.git('add', '-A');
    const copy = project(before);
    await copy.files.apply({ patch: source.git('diff', '--cached', '-M', tree) });
    copy.git('init');
    copy.git('add', '.');
    expect(copy.git('write-tree')).toBe(source.git('write-tree'));
  });

  it('gets any text from the preview of writing it', async () => {
    const { files, put, text } = project();
    const texts = fc
      .array(fc.constantFrom('a', 'b', ' a', '', '-- c', '++ d', '@@'), { maxLength: 25 })
      .map((lines) => lines.join('\n'));
    await fc.assert(
      fc.asyncProperty(texts, texts, async (before, content) => {
        fc.pre(before !== content);
        put('f', before);
        await files.apply({ patch: await files.preview({ path: 'f', content }) });
        expect(text('f')).toBe(content);
      }),
    );
  });
});

describe('searching', () => {
  const names = ['a.ts', 'a.log', 'dist/x/b.ts', 'sub/c.ts', 'sub/keep.log', 'sub/no.log', 'sub/local'];
  const tree = {
    ...Object.fromEntries(names.map((name) => [name, 'needle\r\n'])),
    '.gitignore': '*.log\ndist/\n',
    'sub/.gitignore': '!keep.log\n/local\n',
    binary: 'needle\0',
  };

  it.each([true, false])(
    'leaves out what is ignored, unless asked by name (repository: %s)',
    async (isRepository) => {
      const { git, found } = project(tree);
      if (isRepository) git('init');
      expect(await found()).toEqual(['a.ts', 'sub/c.ts', 'sub/keep.log']);
      expect(await found({ path: 'sub' })).toEqual(['sub/c.ts', 'sub/keep.log']);
      for (const path of ['dist', 'dist/x', 'dist/x/b.ts'])
        expect(await found({ path })).toEqual(['dist/x/b.ts']);
      expect(await found({ fileGlob: '*.ts' })).toEqual(['a.ts', 'sub/c.ts']);
    },
  );

  it("follows git's own excludes, and searches tracked files whatever their name", async () => {
    const { git, put, found } = project(tree);
    git('init');
    git('add', '-f', 'a.log');
    put('.git/info/exclude', 'sub\n');
    expect(await found()).toEqual(['a.log', 'a.ts']);
  });

  it('takes a fileGlob from the folder or the root, or negated, and says when it matches nothing', async () => {
    const { files, found } = project(tree);
    for (const fileGlob of ['./*.ts', 'sub/*.ts', '!*.log'])
      expect(await found({ path: 'sub', fileGlob }), fileGlob).toEqual(['sub/c.ts']);
    expect((await files.search('needle', { fileGlob: '*.ts,*.js' })).notes).toEqual([
      expect.stringContaining('No file matches'),
    ]);
  });

  it('matches globs, and says when there is more', async () => {
    const { files, root } = project({ ...tree, 'sub/[id]/p.ts': '' });
    const matches = {
      '*.ts': ['a.ts'],
      './sub/*.{ts,log}': ['sub/c.ts', 'sub/keep.log'],
      'no/*': [],
      [`${root}/a.*`]: ['a.ts'],
      'sub/\\[id\\]/*': ['sub/[id]/p.ts'],
    };
    for (const [pattern, results] of Object.entries(matches))
      expect((await files.glob(pattern)).results, pattern).toEqual(results);
    expect(await files.search('^NEEDLE$', { caseSensitive: false, maxResults: 1 })).toMatchObject({
      results: [{ path: 'a.ts', line: 1, text: 'needle' }],
      truncated: true,
    });
  });

  it('stops a catastrophic pattern, and serves other calls meanwhile', async () => {
    const { files } = project({ ['a'.repeat(200)]: `${'a'.repeat(60)}!`, b: 'b' });
    const stuck = files.search('^(a+)+$').catch(({ message }) => message);
    expect(await Promise.race([stuck, files.glob(`${'*a'.repeat(20)}*b`)])).toEqual({
      results: [],
      truncated: false,
    });
    expect(await stuck).toContain('takes too long');
  });
});
