import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { FileBackend } from 'ganglion/tools';
import { describe, expect, test } from 'vitest';
import { QdrantVectorStore } from '../../src/store/vectors/qdrant.js';
import { withoutSecrets } from '../../src/tools/secrets.js';
import { secretsOf } from '../../src/util/secrets.js';
import { callTo, lastText, scriptedEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';

const KEY = 'made-up-signing-key-0123456789abcdef';
const ENV = `KEY=${KEY}\nDB=postgres://app:hunter2@db/app\nPORT=80\n`;

function workspace(content: string | Buffer = ENV) {
  const root = scratchFolder();
  writeFileSync(join(root, '.env'), content);
  const files = new FileBackend({ workspaceRoot: root, secrets: [KEY] });
  const editOf = (oldString, newString) => ({ path: '.env', edits: [{ oldString, newString }] });
  return {
    root,
    files,
    editOf,
    edit: (oldString, newString) => files.apply(editOf(oldString, newString)),
    shown: async () => (await files.read('.env', { withLineNumbers: false })).content,
    onDisk: (name = '.env', encoding = 'utf8') => readFileSync(join(root, name), encoding),
  };
}

describe('the secrets of the settings', () => {
  const password = 'p@ss/w0rd+x';
  const encoded = encodeURIComponent(password);

  test.each([
    [{ store: { url: `redis://:${encoded}@db:6379` } }],
    [{ store: { url: `redis+sentinel://a,b/main?sentinelPassword=${encoded}` } }],
    [{ bus: { url: ['nats://a', `nats://${encoded}@b`] } }],
    [{ bus: { url: `user:${encoded}@a:4222` } }],
    [{ providers: { a: { baseURL: `https://u:${encoded}@llm/v1` } } }],
    [{ providers: { a: { headers: { 'Ocp-Apim-Subscription-Key': password } } } }],
    [{ providers: { a: { headers: { Authorization: `Basic ${btoa(`u:${password}`)}` } } } }],
    [{ mcpServers: { a: { url: `https://mcp/sse?api_key=${encoded}` } } }],
    [{ mcpServers: { a: { args: ['--token', password] } } }],
    [{ mcpServers: { a: { args: ['--header', `Authorization: Bearer ${password}`] } } }],
    [{ mcpServers: { a: { args: [`postgres://u:${encoded}@db/x`] } } }],
    [{}, { HTTPS_PROXY: `u:${encoded}@proxy:3128` }],
    [{}, { GITHUB_TOKEN: password }],
  ])('are withheld, raw and encoded: %j %j', (config, env = {}) => {
    const text = `${password} ${encoded} ${encoded.toLowerCase()}`;
    expect(withoutSecrets(text, secretsOf(config, env))).toBe(Array(3).fill('[key withheld]').join(' '));
  });

  test('include those of a vector store that the host made, and each line of a private key', () => {
    new QdrantVectorStore({ url: 'http://u:vector-pass-1@localhost:6333', apiKey: 'vector-key-123' });
    const pem = '-----BEGIN KEY-----\nAAAABBBBCCCCDDDD\nEEEEFFFFGGGGHHHH\n-----END KEY-----';
    expect(withoutSecrets('vector-pass-1 vector-key-123 +EEEEFFFFGGGGHHHH\r\n', [pem])).toBe(
      '[key withheld] [key withheld] +[key withheld]\r\n',
    );
  });

  test('do not include ordinary words', () => {
    const secrets = secretsOf(
      { providers: { a: { apiKey: 'ollama' } } },
      { DB: 'postgres://postgres:postgres@db' },
    );
    expect(withoutSecrets('ollama and postgres', secrets)).toBe('ollama and postgres');
  });
});

test.each([
  ['redis://:pw1@db', 'redis://:#@db'],
  ['"amqp://u:p@ss?w#rd@mq/x", "me@example.com"', '"amqp://u:#@mq/x", "me@example.com"'],
  ['nats://t0ken@a,nats://u:pw1@b', 'nats://#@a,nats://u:#@b'],
  [`https://${'t'.repeat(20)}@git.test/x`, 'https://#@git.test/x'],
  ['jdbc:mysql://db/x?user=u&password=pw1&ssl=1', 'jdbc:mysql://db/x?user=u&password=#&ssl=1'],
  [`redis://:${KEY}-and-more@db`, 'redis://:#@db'],
])('the password in %s is withheld', (text, shown) =>
  expect(withoutSecrets(text, [KEY]).replaceAll('[key withheld]', '#')).toBe(shown),
);

test.each([
  'ssh://git@git.test/x',
  'http://localhost:3000/@vite/client',
  'http://localhost:3000?to=me@example.com',
  'postgres://user:password@db',
  'postgres://user:$PASSWORD@db',
  'postgres://{user}:{password}@db',
])('%s holds none', (text) => expect(withoutSecrets(text, [])).toBe(text));

// A quadratic pattern would need minutes for these.
test.each(['://', '://a:', '://a:b@', '?password=', '@'])('a long run of "%s" is got through', (unit) => {
  expect(withoutSecrets(`${unit.repeat(200_000)}\n${KEY}`, [KEY]).endsWith('\n[key withheld]')).toBe(true);
});

describe('a file with secrets', () => {
  test('answers every search, edit and patch as it would with other secrets', async () => {
    const other = 'another-key-of-another-length';
    const [first, second] = [workspace(), workspace(ENV.replace(KEY, other).replace('hunter2', 'zz'))];
    second.files = new FileBackend({ workspaceRoot: second.root, secrets: [other] });
    const piece = fc
      .tuple(fc.nat(ENV.length), fc.integer({ min: 1, max: 30 }))
      .map(([at, n]) => ENV.substr(at, n));
    const answers = ({ files, editOf }, text) =>
      Promise.all(
        [
          files.preview(editOf(text, `${text.slice(0, 1)} `)),
          files.preview({ patch: `--- a/.env\n+++ b/.env\n@@ -1 +1 @@\n-${text}\n+x\n` }),
          files.preview({ path: '.env', content: text }),
        ].map((answer) => answer.catch(({ message }) => message)),
      );
    await fc.assert(
      fc.asyncProperty(piece, async (text) => {
        expect(await answers(first, text)).toEqual(await answers(second, text));
      }),
      { seed: 1, numRuns: 100 },
    );
    expect((await first.files.search('app:h|KEY=m')).results).toEqual([]);
  });

  test.each([
    ['utf8', '\n'],
    ['utf8', '\r\n'],
    ['utf8', '\r'],
    ['utf16le', '\r\n'],
  ])('keeps them through edits and patches that quote their lines, in %s with %j', async (encoding, end) => {
    const saved = (text) => Buffer.from(`\uFEFF${text.replaceAll('\n', end)}`, encoding);
    const { files, edit, shown, onDisk } = workspace(saved(ENV));
    expect(await shown()).toBe('KEY=[key withheld]\nDB=postgres://app:[key withheld]@db/app\nPORT=80');
    await edit('[key withheld]@db/app\nPORT=80', '[key withheld]@db/app\nPORT=81');
    await files.apply({ patch: '--- a/.env\n+++ b/.env\n@@ -1 +1,2 @@\n KEY=[key withheld]\n+NEW=1\n' });
    await files.apply({ patch: 'diff --git a/.env b/moved\nrename from .env\nrename to moved\n' });
    expect(onDisk('moved', null)).toEqual(saved(ENV.replace('=80', '=81').replace('\n', '\nNEW=1\n')));
  });

  test('cannot be changed so that one would show, or go to another host', async () => {
    const { edit, onDisk } = workspace(`#\n${ENV}`);
    for (const [from, to] of [
      ['postgres://', 'postgres:/ /'],
      ['@db/', '@elsewhere/'],
      ['\nPORT', 'PORT'],
      ['#', 'GIF89a'],
      ['#', `${'a\0'.repeat(2_000)}b`],
      ['#', `${'a\0'.repeat(2_000)}`],
    ])
      await expect(edit(from, to)).rejects.toThrow('holds a key');
    expect(onDisk()).toBe(`#\n${ENV}`);
  });

  test('can have one replaced or removed', async () => {
    const { edit, onDisk } = workspace();
    await edit('KEY=[key withheld]\n', '');
    await edit('[key withheld]', '$PASSWORD');
    expect(onDisk()).toBe('DB=postgres://app:$PASSWORD@db/app\nPORT=80\n');
  });

  test('keeps apart lines that differ only in them', async () => {
    const [a, b] = ['a:\n  url: redis://:one@db\n', 'b:\n  url: redis://:two@db\n'];
    const { edit, shown, onDisk } = workspace(a + b);
    const lines = (await shown()).split('\n');
    expect(lines[3]).toBe('  url: redis://:[key withheld 2]@db');
    await edit(lines.join('\n'), [...lines.slice(2), ...lines.slice(0, 2)].join('\n'));
    expect(onDisk()).toBe(b + a);
  });

  test('hides nothing that a change adds from the person who approves it', async () => {
    const { files, editOf } = workspace();
    expect(await files.preview(editOf('PORT=80', 'x://a:;reboot;@b'))).toContain('+x://a:;reboot;@b');
  });

  test('is read whole by a backend that was given no secrets', async () => {
    const files = new FileBackend({ workspaceRoot: workspace().root });
    expect((await files.read('.env')).content).toContain('hunter2');
  });
});

test('no piece of a secret is left where git or the shell tool cuts its output', async () => {
  const rest = '1\n2\n3\n4\n5\n6\n';
  const { root } = workspace(`${'K'.repeat(60)}=${KEY}\n${rest}`);
  execFileSync('git', ['init', '-q'], { cwd: root });
  execFileSync('git', ['add', '.env'], { cwd: root });
  writeFileSync(join(root, '.env'), `${'K'.repeat(60)}=${KEY}\n${rest}7\n`);
  const filler = ' '.repeat(16 * 1024 - 20);
  writeFileSync(join(root, 'long'), `${filler}${KEY} ${KEY}${filler}`);
  writeFileSync(
    join(root, 'urls'),
    `${filler}redis://user:hunter2hunter2@db x://u:hunter2hunter2hunter2@db${filler}`,
  );
  const calls = ['long', 'urls'].map((name) => callTo('run-shell', { command: `cat ${name}` }));
  const { engine, model } = scriptedEngine([callTo('git-diff'), ...calls, 'Done.'], {
    gateway: { secret: KEY },
    tools: { builtin: true },
    safety: { workspaceRoot: root },
  });
  engine.onApproval(() => true);
  await engine.run('Go');
  const [diff, ...outputs] = model.requests.slice(1).map(lastText);
  expect(diff).toContain('+7');
  for (const output of outputs) expect(output).toMatch(/withheld]\\n\[\d+ bytes left out]\\n\[key/);
  expect([diff, ...outputs].join()).not.toMatch(/made-up|abcdef|hunter/);
});
