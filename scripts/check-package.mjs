// Installs the packed tarball as a user would, locally and globally, and uses it from an empty folder.
import assert from 'node:assert/strict';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { createInterface } from 'node:readline';

const { exports, devDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
const entries = Object.keys(exports)
  .filter((entry) => !entry.endsWith('.json'))
  .map((entry) => `ganglion${entry.slice(1)}`);
const root = mkdtempSync(join(tmpdir(), 'ganglion-package-'));
// A key or a server in the environment would take the place of the mock and the local store.
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(GANGLION_|npm_package_)|_API_KEY$/.test(name)),
);

function run(cwd, command, ...args) {
  const { status, stdout, stderr } = spawnSync(command, args, { cwd, env, encoding: 'utf8' });
  assert.equal(status, 0, `${command} ${args.join(' ')} failed:\n${stdout}${stderr}`);
  return stdout;
}

const install = (cwd, ...args) =>
  run(cwd, 'npm', 'install', '--engine-strict', '--prefer-offline', '--no-audit', '--no-fund', ...args);

function folder(name) {
  mkdirSync(join(root, name));
  return join(root, name);
}

async function checkServe(cwd, ganglion) {
  const server = spawn(ganglion, ['serve', '--port', '0'], { cwd, env, stdio: ['ignore', 'pipe', 'ignore'] });
  const exited = once(server, 'exit');
  try {
    const [url] = await Promise.race([once(createInterface(server.stdout), 'line'), exited]);
    assert.match(String(url), /^http:/, 'ganglion serve did not start');
    const page = await fetch(`${url}/console/`);
    const script = /src="([^"]+\.js)"/.exec(await page.text())?.[1];
    assert.ok(script, 'the console has no script');
    assert.ok((await fetch(new URL(script, page.url))).ok, "the console's script is not served");
  } finally {
    server.kill();
    await exited;
  }
}

async function checkCommands(cwd, ganglion) {
  const fixtures = join(cwd, 'plugins');
  cpSync('test/harness/fixtures', fixtures, { recursive: true });
  run(cwd, ganglion, 'init');
  assert.match(run(cwd, ganglion, 'run', 'Hello'), /mock/i);
  await checkServe(cwd, ganglion);
  assert.match(run(cwd, ganglion, 'test', '--fixtures', fixtures), /[1-9]\d* passed/);
}

function checkEntries(cwd) {
  const lines = entries.map((entry, index) => `export * as entry${index} from '${entry}';`);
  writeFileSync(join(cwd, 'consumer.mts'), lines.join('\n'));
  const strictly = ['--strict', '--module', 'nodenext', '--target', 'es2023', '--types', 'node'];
  run(cwd, resolve('node_modules/.bin/tsc'), ...strictly, 'consumer.mts');
  run(cwd, process.execPath, 'consumer.mjs');
}

try {
  const tarball = join(
    root,
    run('.', 'npm', 'pack', '--silent', '--pack-destination', root).trim().split('\n').at(-1),
  );

  const project = folder('project');
  writeFileSync(join(project, 'package.json'), '{ "private": true }');
  install(project, tarball, `@types/node@${devDependencies['@types/node']}`);
  checkEntries(project);
  await checkCommands(project, join(project, 'node_modules/.bin/ganglion'));
  console.log('The tarball works in a project.');

  const prefix = folder('global');
  install(root, '--global', '--prefix', prefix, tarball);
  await checkCommands(folder('empty'), join(prefix, 'bin/ganglion'));
  console.log('The tarball works when installed globally.');
} finally {
  rmSync(root, { recursive: true, force: true });
}
