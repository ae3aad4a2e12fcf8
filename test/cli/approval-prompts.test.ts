import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { callTo } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { runHere } from '../support/in-process.js';
import { inTerminal } from './pty.js';
import { TESTING } from './scripted-project.js';

const ALLOW = 'Allow? [y/a/p/s/N]';
const RUN_PLAN = 'Run this plan?';
const write = (name) => callTo('write-file', { path: `${name}.txt`, content: 'new\n' });
const plan = (name) => {
  const step = { id: 'w', kind: 'tool', tool: 'write-file', description: `Write ${name}` };
  return JSON.stringify({ plans: [{ steps: [{ ...step, input: write(name).toolCalls[0].input }] }] });
};

/** `script` is the model's replies, or their source text. */
function project(script, home = scratchFolder()) {
  const place = { cwd: scratchFolder(), env: { HOME: home } };
  writeFileSync(
    join(place.cwd, 'ganglion.config.mjs'),
    `import { MockProviderAdapter } from '${TESTING}';
     const mock = new MockProviderAdapter(${typeof script === 'string' ? script : JSON.stringify(script)});
     export default { providers: { mock }, tools: { builtin: ['write-file'] }, validation: { mode: 'off' } };`,
  );
  return {
    place,
    start: (...flags) => inTerminal(['run', 'go', ...flags], place),
    written: () => readdirSync(place.cwd).flatMap((name) => name.match(/^.*(?=\.txt$)/) ?? []),
  };
}

test('a coloured diff is shown; y allows once, no is the default, and s lasts for the session alone', async () => {
  const { start, written, place } = project([...'abcde'].map(write).concat('Done.'));
  const terminal = start();
  await terminal.shows('\x1b[32m│ +new');
  await terminal.answer(ALLOW, 'y\r');
  await terminal.shows('+++ b/b.txt');
  await terminal.answer(ALLOW, '\r');
  await terminal.shows('+++ b/c.txt');
  await terminal.answer(ALLOW, 'please wait\r');
  await terminal.shows('then Enter');
  await terminal.answer(ALLOW, 's\r');
  expect([await terminal.exited, written()]).toEqual([0, ['a', 'c', 'd', 'e']]);
  expect((await runHere(['run', 'go'], { ...place, stdin: 'y\n' })).stderr).toContain('no terminal');
});

test.each([
  ['p', []],
  ['a', ['a']],
])('%s is saved for later runs, and writes %j in another project', async (key, elsewhere) => {
  const { start, place } = project([write('a'), 'Done.']);
  const terminal = start();
  await terminal.answer(ALLOW, `${key}\r`);
  await terminal.shows('ganglion approval revoke');
  await terminal.exited;
  expect(await runHere(['run', 'go'], place)).toMatchObject({
    code: 0,
    stderr: expect.not.stringContaining('denied'),
  });
  const other = project([write('a'), 'Done.'], place.env.HOME);
  await runHere(['run', 'go'], other.place);
  expect(other.written()).toEqual(elsewhere);
});

test('keys typed before the prompt do not answer it, with Enter or without', async () => {
  const { start, written } = project([write('a'), 'Done.']);
  const terminal = start();
  terminal.type('y\ry');
  await terminal.answer(ALLOW, '\r');
  await terminal.shows('Done.');
  await terminal.exited;
  expect(written()).toEqual([]);
});

test('Ctrl+C at a prompt cancels the turn', async () => {
  const { start, written } = project([write('a'), 'Went on.']);
  const terminal = start();
  await terminal.answer(ALLOW, 'y\x03');
  expect([await terminal.exited, written()]).toEqual([130, []]);
  expect(terminal.screen).not.toContain('Went on.');
});

test('a prompt ends when its run is cancelled from outside', async () => {
  const { start, written } = project(
    `[() => (console.error('pid=' + process.pid), ${JSON.stringify(write('a'))})]`,
  );
  const terminal = start();
  await terminal.shows(ALLOW);
  process.kill(Number(terminal.screen.match(/pid=(\d+)/)[1]), 'SIGINT');
  expect([await terminal.exited, written()]).toEqual([130, []]);
});

test('a plan is revised, then approved, and its call still asks', async () => {
  const second = `(request) => JSON.stringify(request).includes('call it b') ? ${JSON.stringify(plan('b'))} : ''`;
  const { start, written } = project(`[${JSON.stringify(plan('a'))}, ${second}, 'Done.']`);
  const terminal = start('--plan-mode');
  await terminal.shows('write-file {"path":"a.txt"');
  await terminal.answer(RUN_PLAN, 'r\r');
  await terminal.answer('What should change?', 'call it b\r');
  await terminal.shows('1. w: Write b');
  await terminal.answer(RUN_PLAN, 'y\r');
  await terminal.answer(ALLOW, 'y\r');
  expect([await terminal.exited, written()]).toEqual([0, ['b']]);
});

test('a plan is rejected by default, and with no terminal it is shown once and nothing runs', async () => {
  const { start, written, place } = project([plan('a')]);
  const terminal = start('--plan-mode');
  await terminal.answer(RUN_PLAN, '\r');
  await terminal.shows('rejected');
  await terminal.exited;
  const { stderr } = await runHere(['run', 'go', '--plan-mode'], place);
  expect(stderr.match(/1\. w: Write a/g)).toHaveLength(1);
  expect(stderr).toContain('no terminal');
  expect(written()).toEqual([]);
});
