import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openAgent } from '../../src/cli/agent.js';
import { Interrupts } from '../../src/cli/chat/interrupts.js';
import { pipedLines } from '../../src/cli/chat/piped-lines.js';
import { scriptedEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { runHere } from '../support/in-process.js';
import { inTerminal } from './pty.js';
import { TESTING } from './scripted-project.js';

const PROMPT = 'you> ';
const ALLOW = 'Allow? [';

/** Its model says back all that the user has said, unless it is told to write or to hang. */
const CONFIG = `import { MockProviderAdapter } from '${TESTING}';
const reply = ({ messages }, { onText, signal }) => {
  const said = messages.filter(({ role }) => role === 'user').map(({ content }) => content[0].text);
  const [verb, path] = said.at(-1).split(' ');
  if (messages.at(-1).role === 'tool') return messages.at(-1).isError ? 'Refused.' : 'Written.';
  if (verb === 'write') return { toolCalls: [{ name: 'write-file', input: { path, content: 'new' } }] };
  if (verb !== 'hang') return { text: 'heard ' + JSON.stringify(said), usage: { input: 10, output: 5 } };
  onText('Halfway');
  return new Promise((_, reject) => signal.addEventListener('abort', () => reject(signal.reason)));
};
export default {
  providers: { mock: new MockProviderAdapter(Array(20).fill(reply)) },
  tools: { builtin: ['write-file'] },
  budget: { maxTokens: 50000 },
};`;

function project() {
  const place = { cwd: scratchFolder(), env: { HOME: scratchFolder(), NO_COLOR: '1' } };
  const path = (name) => join(place.cwd, name);
  writeFileSync(path('ganglion.config.mjs'), CONFIG);
  return {
    path,
    start: (...flags) => inTerminal(['chat', ...flags], place),
    pipe: (lines, ...flags) => runHere(['chat', ...flags], { ...place, stdin: lines.join('\n') }),
  };
}

test('approval questions get their keys, and Ctrl+C at one returns to the prompt', async () => {
  const { start, path } = project();
  const terminal = start();
  await terminal.answer(PROMPT, 'write a\r');
  await terminal.answer(ALLOW, 'y\r');
  await terminal.shows('Written.');
  await terminal.answer(PROMPT, 'write b\r');
  await terminal.answer(ALLOW, 'n\r');
  await terminal.shows('Refused.');
  await terminal.answer(PROMPT, 'write c\r');
  await terminal.answer(ALLOW, '\x03');
  await terminal.answer(PROMPT, 'well\r');
  await terminal.shows('heard ["write a","write b","write c","well"]');
  await terminal.answer(PROMPT, '/exit\r');
  expect(await terminal.exited).toBe(0);
  expect([...'abc'].filter((name) => existsSync(path(name)))).toEqual(['a']);
});

test('Ctrl+C in mid-stream keeps the session, Ctrl+D exits, and --resume has the history and the input', async () => {
  const { start, path } = project();
  const first = start('--session', 'my work');
  await first.answer(PROMPT, 'hang\r');
  await first.answer('Halfway', '\x03');
  await first.answer(PROMPT, 'one\r');
  await first.shows('heard ["hang","one"]');
  await first.answer(PROMPT, '\x04');
  await first.shows("ganglion chat --session 'my work'");
  expect(await first.exited).toBe(0);
  expect(statSync(path('.ganglion/chat-history')).mode & 0o777).toBe(0o600);

  const second = start('--resume');
  await second.shows('Resumed session my work (2 turns)');
  await second.answer(PROMPT, '\x1b[A\r');
  await second.shows('heard ["hang","one","one"]');
  await second.answer(PROMPT, '\x03\x03');
  expect(await second.exited).toBe(0);
});

test('Ctrl+C clears the line, a paste is one message, and keys typed ahead are kept', async () => {
  const terminal = project().start();
  await terminal.answer(PROMPT, 'mistake\x03');
  await terminal.answer('Ctrl+C again', '\x1b[200~a\r\tb\r/exit\x1b[201~\r/clear\rhal');
  await terminal.shows(String.raw`heard ["a\n\tb\n/exit"]`);
  await terminal.answer(PROMPT, 'f\r\x04');
  await terminal.shows('heard ["half"]');
  expect(await terminal.exited).toBe(0);
});

test('Ctrl+C cancels, then within a second quits, then forces', () => {
  let now = 0;
  const force = vi.fn();
  const interrupts = new Interrupts(() => now, force);
  const turn = interrupts.nextTurn();
  const pressAt = (time) => {
    now = time;
    interrupts.press();
    return [turn.aborted, interrupts.quitting.aborted, force.mock.calls.flat()];
  };
  expect(pressAt(0)).toEqual([true, false, []]);
  expect(pressAt(1001)).toEqual([true, false, []]);
  expect(pressAt(2000)).toEqual([true, true, []]);
  expect(pressAt(9000)).toEqual([true, true, [130]]);
});

test('a third Ctrl+C ends a process that something keeps alive', async () => {
  const { start, path } = project();
  writeFileSync(path('ganglion.config.mjs'), `${CONFIG} setInterval(() => {}, 1000);`);
  const terminal = start();
  await terminal.answer(PROMPT, 'one\r');
  await terminal.shows('heard');
  await terminal.answer(PROMPT, '\x03\x03');
  await terminal.answer('Session saved', '\x03');
  expect(await terminal.exited).toBe(130);
});

test('--debug names the gated MCP servers that a message matches', async () => {
  const { pipe, path } = project();
  const gated = (word) => ({ command: './missing', expandOnKeywordMatch: true, keywords: [word] });
  const servers = JSON.stringify({ db: gated('SQL'), maps: gated('route'), plain: { command: './missing' } });
  writeFileSync(path('ganglion.config.mjs'), CONFIG.replace('budget:', `mcpServers: ${servers}, budget:`));
  const { stderr } = await pipe(['some sql'], '--debug');
  expect(stderr).toContain('gated MCP servers: db activated by "SQL", maps not matched\n');
});

test('piped lines are turns and commands, in order', async () => {
  const { pipe, path } = project();
  const lines = `one\n\n/new\n/etc/hosts\n/load s\ntwo\n/save\n/history\n/stats\n/list\n/help
/export "out/my chat.md"\n/reset\nthree\n/exit\nnever`;
  const { code, stdout, stderr } = await pipe([lines], '--session', 's');
  expect(code).toBe(0);
  expect(stdout.match(/^heard.*/gm)).toEqual([
    'heard ["one"]',
    'heard ["/etc/hosts"]',
    'heard ["one","two"]',
    'heard ["three"]',
  ]);
  expect(stdout).toContain('you> one\nassistant> heard ["one"]\n\nyou> two');
  expect(stdout).toMatch(/Tokens +30 \(20 in, 10 out\).*49985 of 50000 tokens/s);
  expect(stdout).toMatch(/^\* s .* 2 turns +one\n.* 1 turn +\/etc\/hosts$/m);
  expect(stdout).toContain('/load <id>');
  expect(stderr).toContain('is saved, with 2 turns');
  expect(readFileSync(path('out/my chat.md'), 'utf8')).toContain('## User\n\ntwo');
});

test('a mistake is explained, reaches no model and loses nothing', async () => {
  const { pipe, path } = project();
  const mistakes = ['/histroy', '/load', '/load none', '/reset now', '/export ganglion.config.mjs'];
  const { code, stdout, stderr } = await pipe(['one', ...mistakes, 'write a', 'y'], '--resume');
  expect([code, stdout]).toEqual([1, 'heard ["one"]\nRefused.\nheard ["one","write a","y"]\n']);
  expect(stderr).toMatch(
    /no session to resume.*mean \/history\?.*\/load <id>.*no session "none".*no argument.*not an earlier export/s,
  );
  expect(readFileSync(path('ganglion.config.mjs'), 'utf8')).toBe(CONFIG);
});

test('--history and --export need no model, key or MCP server', async () => {
  const { pipe, path } = project();
  expect(await pipe([], '--export', 'out.md')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no session to export'),
  });
  await pipe(['red \x1b[31m'], '--session', 's');
  writeFileSync(
    path('keyless.mjs'),
    `export default { providers: { openai: {} }, mcpServers: { gone: { command: './missing' } } };`,
  );
  const { code, stdout, stderr } = await pipe(
    [],
    '--history',
    '--export',
    'out.md',
    '--config',
    'keyless.mjs',
  );
  expect([code, stderr]).toEqual([0, `Exported session s to ${path('out.md')}\n`]);
  expect(stdout).toMatch(/^ {2}s {2}\d{4}-\d\d-\d\d \d\d:\d\d {2}1 turn +red \uFFFD\[31m\n$/);
  expect(readFileSync(path('out.md'), 'utf8')).toMatch(/^# Session s\n\n## User\n\nred/);
});

test("a session is free for another process once its turn is over, and no one else's runs are taken up", async () => {
  const dataDir = scratchFolder();
  const file = join(dataDir, 'config.json');
  writeFileSync(file, JSON.stringify({ dataDir, providers: { mock: {} }, sessions: { autoResume: true } }));
  const { engine, config } = await openAgent({ config: file });
  onTestFinished(() => engine.dispose());
  await engine.run('one', { sessionId: 's' });
  const other = scriptedEngine([({ messages }) => `${messages.length}`], { dataDir }).engine;
  await expect.poll(async () => (await other.run('two', { sessionId: 's' })).content).toBe('3');
  expect(config.sessions.autoResume).toBe(false);
});

async function linesOf(bytes) {
  const lines = [];
  const input = Readable.from([...bytes].map((byte) => Buffer.of(byte)));
  for await (const line of pipedLines(input, 10, new AbortController().signal)) lines.push(line);
  return lines;
}

test('piped input reads the same in any encoding, and binary or endless input is refused', async () => {
  const text = '\uFEFFé\r\n/exit';
  for (const bytes of [
    Buffer.from(text),
    Buffer.from(text, 'utf16le'),
    Buffer.from(text, 'utf16le').swap16(),
    Buffer.from('é\r/exit\r', 'utf16le'),
  ])
    expect(await linesOf(bytes)).toEqual(['é', '/exit']);
  for (const bytes of [Buffer.of(1, 2, 0), Buffer.from('café au lait', 'latin1')])
    await expect(linesOf(bytes)).rejects.toThrow('not text');
  await expect(linesOf(Buffer.alloc(11, 'a'))).rejects.toThrow('maxInputSizeBytes');
});
