import { stripVTControlCharacters } from 'node:util';
import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { MarkdownStream } from '../../src/cli/render/markdown.js';
import { Terminal } from '../../src/cli/render/terminal.js';
import { renderTurn } from '../../src/cli/render/turn.js';
import { addTool, callTo, scriptedEngine, testNeuron } from '../support/engine.js';

function screen({ isTTY = true, ...options } = {}) {
  const seen = { stdout: '', stderr: '', both: '' };
  const stream = (name) => ({
    isTTY,
    columns: 40,
    write(text) {
      // As on a real stream, each write is encoded by itself.
      for (const key of [name, 'both']) seen[key] += Buffer.from(text).toString();
    },
  });
  const streams = { stdin: { isTTY }, stdout: stream('stdout'), stderr: stream('stderr') };
  return { seen, terminal: new Terminal({ env: {}, ...streams, ...options }) };
}

async function shown(script, setup = {}, options = {}) {
  const { seen, terminal } = screen(setup);
  await renderTurn(scriptedEngine(script).engine.runStream('Hi'), terminal, options);
  return seen;
}

const render = (pieces) => {
  const stream = new MarkdownStream();
  return pieces.map((piece) => stream.push(piece)).join('') + stream.flush();
};

const DOCUMENT =
  'Title\n=====\n\n3. **a** `x&amp;y`\n   - [x] b\n\n4. c\n\n```odd\none\n\n\ttwo\n```\n\n| h |\n|---|\n| v |\n\n> q\n\n[1]: http://y.test\n\nArray<T> :smile:';

test('Markdown keeps numbers, code and addresses, and loses its marks', () => {
  const text = stripVTControlCharacters(render([DOCUMENT]));
  for (const part of [
    '3. a x&amp;y\n   • [X] b\n4. c\n',
    '  one\n  \n  \ttwo',
    '│ v │',
    'http://y.test',
    'Array<T> :smile:',
  ])
    expect(text).toContain(part);
});

test('Markdown renders the same however it is cut', () => {
  const whole = render([DOCUMENT]);
  fc.assert(
    fc.property(fc.array(fc.nat(DOCUMENT.length), { maxLength: 60, size: 'max' }), (cuts) => {
      const at = [0, ...cuts.sort((a, b) => a - b)];
      expect(render(at.map((start, index) => DOCUMENT.slice(start, at[index + 1])))).toBe(whole);
    }),
  );
});

test('a block is shown as soon as it is complete', () => {
  expect(stripVTControlCharacters(new MarkdownStream().push('One.\n\nTw'))).toBe('One.\n');
});

test.each([
  ['a terminal', {}, {}, true],
  ['a pipe', { isTTY: false }, {}, false],
  ['a pipe with --markdown', { isTTY: false }, { markdown: true }, true],
  ['--no-markdown', {}, { markdown: false }, false],
  ['--no-color', { color: false }, { markdown: true }, false],
  ['NO_COLOR', { env: { NO_COLOR: '1' } }, {}, false],
])('Markdown on %s', async (_, setup, options, isRendered) => {
  const { stdout } = await shown(['**b**'], setup, options);
  expect(stripVTControlCharacters(stdout)).toBe(isRendered ? 'b\n' : '**b**\n');
  expect(stdout.includes('\u001b[1m')).toBe(isRendered);
});

test.each([true, false])('no control character gets through (Markdown: %s)', async (markdown) => {
  const text = ['a\u001b', ']0;t\u0007\u001b', '[8m\u009b\u202E\u2066 &#27;[8m &#x202e; \uD83D', '\uDE00'];
  const { both } = await shown(
    [callTo('x\u001b[8m', { a: '\u202E' }), { text }],
    { isTTY: false },
    { markdown },
  );
  expect(both).toContain('😀');
  for (const raw of ['\u001b]', '\u001b[8m', '\u0007', '\u009b', '\u202E', '\u2066'])
    expect(both).not.toContain(raw);
});

test.each([
  '# X',
  '**X**',
  '- X',
  '> X',
  '[X](X "X")',
  '![X](X "X")',
  '| X |\n|-|\n| X |',
  '[a]\n\n[a]: X',
  '<b>X</b>',
])('a character reference in %j becomes no control character', (template) => {
  const rendered = render([template.replaceAll('X', '&#27;[8m]&#x202e;')]);
  for (const raw of ['\u001b[8m', '\u202E']) expect(rendered).not.toContain(raw);
});

test('a reset disowns text that was shown, and silently drops text that was not', async () => {
  async function* chunks() {
    yield { type: 'delta', content: 'Wrong' };
    yield { type: 'reset', reason: 'retry' };
    yield { type: 'delta', content: 'Right' };
    yield { type: 'done', output: {} };
  }
  const [plain, rich] = [screen({ isTTY: false }), screen()];
  for (const { terminal } of [plain, rich]) await renderTurn(chunks(), terminal);
  expect(plain.seen.both).toBe('Wrong\n(the text above is withdrawn: retry)\nRight\n');
  expect(stripVTControlCharacters(rich.seen.both)).toBe('Right\n');
});

test('a prompt comes after the text before it, on a line of its own', async () => {
  const { engine } = scriptedEngine([{ text: 'I will go.', ...callTo('go') }, 'Done.']);
  await addTool(engine, 'go', () => 'ok', { requiresApproval: true });
  const { seen, terminal } = screen({ env: { TERM: 'dumb' } });
  engine.onApproval(() => terminal.paused(() => terminal.note('Allow?') ?? true));
  await renderTurn(engine.runStream('Hi'), terminal);
  expect(seen.both).toMatch(/^I will go\.\n(tool go.*\n)?Allow\?\n/);
  expect(seen.stdout).toBe('I will go.\nDone.\n');
});

test('the spinner fits its line, and stops for a prompt', async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
  onTestFinished(() => void vi.useRealTimers());
  const { seen, terminal } = screen();
  terminal.status(`a\n${'界'.repeat(50)}`);
  vi.advanceTimersToNextTimer();
  await terminal.paused(() => vi.advanceTimersByTime(1_000));
  expect(seen.stderr).toBe(`\r\u001b[2K⠋ a ${'界'.repeat(17)}…\r\u001b[2K`);
  terminal.status();
  expect(vi.getTimerCount()).toBe(0);
});

test.each([true, false])("a neuron's progress is shown (terminal: %s)", async (isTTY) => {
  const { engine } = scriptedEngine([
    (request) => callTo(request.tools.find(({ name }) => /crunch/.test(name)).name),
    'Done.',
  ]);
  const { seen, terminal } = screen({ isTTY });
  await testNeuron(
    engine,
    { type: 'core/crunch', description: 'Crunches', sideEffect: 'readonly' },
    async (_, context) => {
      context.progress({ percent: 40, message: 'rows' });
      await vi.waitFor(() => expect(seen.stderr).toContain('40% rows'), 10_000);
      return 'ok';
    },
  );
  const { metadata } = await renderTurn(engine.runStream('Crunch'), terminal);
  expect(metadata.toolCalls).toMatchObject([{ success: true }]);
});
