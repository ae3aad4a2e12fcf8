import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT, scratchFolder } from '../support/folders.js';
import { strictServer } from '../support/model-server.js';
import { runCommand } from '../support/processes.js';

const DOCS = readdirSync(join(ROOT, 'docs')).flatMap((name) => (name.endsWith('.md') ? `docs/${name}` : []));
const PAGES = ['README.md', 'CONTRIBUTING.md', 'examples/README.md', ...DOCS];

const read = (page) => readFileSync(join(ROOT, page), 'utf8');
const proseOf = (page) => read(page).replace(/^ *```.*?^ *```/gms, '');
const samplesOf = (page) => [...read(page).matchAll(/^ *```ts\n(.*?)^ *```/gms)].map(([, code]) => code);

/** What a sample may use without showing where it comes from. */
const GIVEN = `
  declare const engine: import('ganglion').Engine;
  declare const chunk: import('ganglion').StreamChunk;
  declare const Engine: typeof import('ganglion').Engine;
  declare const Neuron: typeof import('ganglion/neuron').Neuron;
  declare const IpcTransport: typeof import('ganglion/neuron/ipc').IpcTransport;
  declare const createServer: typeof import('node:http').createServer;
  declare const OpenAI: typeof import('openai').OpenAI;
  declare const z: typeof import('zod').z;
  declare const signal: AbortSignal;
  declare const body: string, cwd: string, fileName: string, gatewayUrl: string, neuronId: string;
  declare const token: string, url: string, userId: string;
  // The reader's own code.
  declare const Acme, accounts, acme, app, askSomeone, askUser, audit, contextBridge, hasCardNumber;
  declare const ipcMain, ipcRenderer, maskCardNumbers, refund, servers;
  interface Window { neuronBridge: import('ganglion/neuron/ipc').NeuronIpcBridge }`;

/** A project that has the built package installed. */
function project() {
  const folder = scratchFolder();
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(ROOT, join(folder, 'node_modules/ganglion'), 'junction');
  for (const name of ['zod', 'openai', '@types', '@ai-sdk'])
    symlinkSync(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name), 'junction');
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
  return folder;
}

test('every TypeScript sample compiles against the built package', async () => {
  const folder = project();
  mkdirSync(join(folder, 'samples'));
  const samples = PAGES.flatMap((page) => samplesOf(page).map((code, at) => [`${page}-${at + 1}`, code]));
  for (const [name, code] of samples)
    writeFileSync(join(folder, 'samples', `${name.replace('/', '-')}.ts`), `${code}\nexport {};`);
  writeFileSync(join(folder, 'typed-events.ts'), readFileSync(join(ROOT, 'test/docs/typed-events.ts')));
  writeFileSync(join(folder, 'given.d.ts'), GIVEN);
  writeFileSync(join(folder, 'ganglion.config.ts'), 'export default {};');
  const compilerOptions = {
    strict: true,
    noImplicitAny: false,
    noEmit: true,
    skipLibCheck: true,
    module: 'nodenext',
    target: 'es2023',
    types: ['node'],
  };
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions }));

  const { code, stdout } = await runCommand(join(ROOT, 'node_modules/.bin/tsc'), [], { cwd: folder });
  expect([stdout, code]).toEqual(['', 0]);
  expect(samples.length).toBeGreaterThan(40);
});

test("the README's program runs as it stands", async () => {
  const model = await strictServer('openai', [
    { calls: [{ name: 'add', input: { a: 19, b: 23 } }] },
    ({ turns }) => `It is ${turns.at(-1).text}`,
  ]);
  const cwd = project();
  writeFileSync(join(cwd, 'main.js'), samplesOf('README.md')[0]);
  const env = { OPENAI_API_KEY: 'key', OPENAI_BASE_URL: model.url };
  expect(await runCommand(process.execPath, ['main.js'], { cwd, env })).toEqual({
    code: 0,
    stdout: 'It is 42',
    stderr: '',
  });
});

test('every link within the project leads to a file, and to a heading in it', () => {
  const anchorsOf = (page) =>
    [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = PAGES.flatMap((page) =>
    [...proseOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].flatMap(([link, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page;
      return existsSync(join(ROOT, target)) && (!anchor || anchorsOf(target).includes(anchor))
        ? []
        : `${page} ${link}`;
    }),
  );
  expect(broken).toEqual([]);
});

test("the README's table lists each page once", () => {
  const listed = [...read('README.md').matchAll(/^\| \[.*?\]\((docs\/.*?)\)/gm)].map(([, page]) => page);
  expect(listed.sort()).toEqual(DOCS.sort());
});
