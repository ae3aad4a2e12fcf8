import { existsSync, mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Neuron } from 'ganglion/neuron';
import { expect, onTestFinished, test, vi } from 'vitest';
import { McpStdioAdapter } from '../../src/tools/mcp/adapter.js';
import { bridgeMcpServer } from '../../src/tools/mcp/bridge.js';
import { mountMcpServers, setupMcpServersFromConfig } from '../../src/tools/mcp/mount.js';
import { callTo, lastText, recordingLogger, scriptedEngine } from '../support/engine.js';
import { scratchFolder } from '../support/folders.js';
import { awkward, connected, family, packaged } from './servers.js';

const offered = (request) =>
  (request.tools ?? []).map(({ name }) => name).filter((name) => name.includes('__'));
const done = { text: 'Done.' };

test('the real servers are mounted beside ones that fail, each of which costs one warning', async () => {
  const folder = scratchFolder();
  const path = join(folder, 'note.txt');
  const logger = recordingLogger();
  const { engine, model } = scriptedEngine(
    [
      callTo('fs__write_file', { path, content: 'héllo' }),
      callTo('all__get-tiny-image'),
      callTo('all__echo', { message: 'hi' }),
      done,
    ],
    {
      logger,
      mcpServers: {
        fs: {
          ...packaged('server-filesystem', folder),
          denyTools: ['move_*'],
          description: 'Notes',
          tags: ['t'],
        },
        all: {
          ...packaged('server-everything'),
          allowTools: ['echo', 'all__get-tiny-*'],
          requiresApproval: true,
        },
        missing: { command: 'no-such-mcp-command' },
        dies: { command: process.execPath, args: ['-e', 'console.error("TOKEN is unset"); process.exit(2)'] },
        off: { command: 'no-such-mcp-command', disabled: true },
      },
    },
  );
  const asked = [];
  engine.onApproval(({ tool }) => asked.push(tool) === 1);
  await engine.run('Go');

  expect(readFileSync(path, 'utf8')).toBe('héllo');
  expect(asked).toEqual(['all__get-tiny-image', 'all__echo']);
  expect(model.requests[2].messages.at(-1).content).toMatchObject([
    { type: 'text' },
    { type: 'image', mimeType: 'image/png' },
  ]);
  expect(model.requests[3].messages.at(-1).isError).toBe(true);
  const tool = (name) => engine.registry.get('tool', name);
  expect(tool('fs__read_text_file')).toMatchObject({ sideEffect: 'readonly', idempotent: true, tags: ['t'] });
  expect(tool('fs__read_text_file').description).toMatch(/^\[fs: Notes\] Read/);
  expect(tool('fs__edit_file')).toMatchObject({ sideEffect: 'irreversible', idempotent: false });
  expect(tool('fs__create_directory')).toMatchObject({ sideEffect: 'write', idempotent: true });
  expect([tool('fs__move_file'), tool('all__get-env')]).toEqual([undefined, undefined]);
  const warnings = logger.lines.filter(({ level }) => level === 'warn').map(({ message }) => message);
  expect(warnings.sort()).toEqual([
    expect.stringMatching(/"dies".*code 2.*TOKEN is unset/),
    expect.stringMatching(/"missing".*"no-such-mcp-command" was not found/),
  ]);
});

test('a changed list reaches the next model call, and an error result is a failed call', async () => {
  const { engine, model, events } = scriptedEngine([callTo('s__swap'), callTo('s__fail'), done], {
    mcpServers: { s: { ...awkward(), allowTools: ['swap*', 'fail'] } },
  });
  await engine.run('Go');
  expect(model.requests.slice(0, 2).map(offered)).toEqual([
    ['s__fail', 's__swap'],
    ['s__fail', 's__swapped'],
  ]);
  expect(model.requests[2].messages.at(-1).isError).toBe(true);
  expect(lastText(model.requests[2])).toContain('no such row');
  expect(events.findLast(({ type }) => type === 'tool_call_end').payload.success).toBe(false);
});

test('a server that has restarted is listed again', async () => {
  const { engine, model } = scriptedEngine([callTo('s__swap'), callTo('s__crash'), callTo('s__pid'), done], {
    mcpServers: { s: { ...awkward(), allowTools: ['swap*', 'crash', 'pid'] } },
  });
  await engine.run('Go');
  expect(model.requests.map((request) => offered(request).at(-1))).toEqual([
    's__swap',
    's__swapped',
    's__swapped',
    's__swap',
  ]);
});

test('keywords gate a server, and disposal ends it', async () => {
  const { server, alive } = family();
  const { engine, model } = scriptedEngine([done, done, done], {
    mcpServers: {
      s: { ...server, allowTools: ['pid'], keywords: ['Docs', '文档'], expandOnKeywordMatch: true },
    },
  });
  for (const prompt of ['Hello', 'See the DOCS', '看文档']) await engine.run(prompt);
  expect(model.requests.map(offered)).toEqual([[], ['s__pid'], ['s__pid']]);
  expect(alive()).toHaveLength(2);
  await engine.dispose();
  await expect.poll(alive).toEqual([]);
});

test('tools register by hand, from every page, whatever their schemas', async () => {
  const logger = recordingLogger();
  const adapter = await connected({ ...awkward('--broken'), logger }, McpStdioAdapter);
  const { engine, model } = scriptedEngine([
    callTo('s__modern', { n: 'x' }),
    callTo('s__no schema.v2'),
    done,
  ]);
  for (const tool of await adapter.listTools()) await engine.registry.register(tool);
  await engine.run('Go');
  expect(engine.registry.list('tool')).toHaveLength(13);
  expect(model.requests.slice(1).map(lastText)).toEqual([
    expect.stringContaining('n must be integer'),
    'no schema.v2',
  ]);
  expect(logger.lines.filter(({ level }) => level === 'warn')).toHaveLength(2);
});

test('mountMcpServers gives descriptors and executors, and overrides never lift an approval', async () => {
  const cwd = scratchFolder();
  const toolOverrides = { cwd: { sideEffect: 'readonly', requiresApproval: false } };
  const mounted = await mountMcpServers(
    { s: { ...awkward(), allowTools: ['cwd', 'pid'], requiresApproval: true, toolOverrides } },
    { cwd },
  );
  onTestFinished(mounted.disconnectAll);
  expect(mounted.descriptors).toMatchObject([
    { name: 's__pid', sideEffect: 'write', idempotent: false, requiresApproval: true },
    { name: 's__cwd', sideEffect: 'readonly', idempotent: true, requiresApproval: true },
  ]);
  expect(await mounted.executors.s__cwd({})).toBe(cwd);
});

test('a bridge lends a server to one user', async () => {
  const folder = scratchFolder();
  const write = (name) => callTo('user/u1/fs__write_file', { path: join(folder, name), content: 'x' });
  const { engine, model } = scriptedEngine([write('mine'), done, write('theirs'), done]);
  const token = await engine.issueToken({ userId: 'u1' });
  const neuron = new Neuron({ neuronId: 'laptop', transport: engine.neuronTransport({ auth: () => token }) });
  const bridge = await bridgeMcpServer(neuron, {
    ...packaged('server-filesystem', folder),
    serverId: 'fs',
    userId: 'u1',
  });
  onTestFinished(() => neuron.stop({ drain: false }).then(bridge.close));
  await neuron.start();

  await engine.run('Write a file', { principal: { userId: 'u1' } });
  await engine.run('Write a file', { principal: { userId: 'u2' } });
  expect(offered(model.requests[0])).toEqual(bridge.capabilities.toSorted());
  expect(offered(model.requests[2])).toEqual([]);
  expect(['mine', 'theirs'].map((name) => existsSync(join(folder, name)))).toEqual([true, false]);
  await expect(
    engine.tasks.run('user/u1/fs__read_text_file', { path: join(folder, 'absent') }, { onBehalfOf: 'u1' }),
  ).rejects.toMatchObject({ message: expect.stringContaining('ENOENT'), details: { attempts: 1 } });
});

test('a bridged tool that nothing is known about is a non-idempotent write', async () => {
  const added = [];
  const bridge = await bridgeMcpServer(
    { handle: (capability) => added.push(capability) },
    { ...awkward(), allowTools: ['no *'], userId: 'u1', namespace: 'desktop' },
  );
  await bridge.close();
  expect(added).toMatchObject([
    {
      type: 'desktop/mcp__no_schema.v2',
      scope: { onBehalfOf: 'u1' },
      sideEffect: 'write',
      idempotent: false,
    },
  ]);
});

test('setupMcpServersFromConfig registers the tools until they are disconnected', async () => {
  const cwd = scratchFolder();
  const { engine } = scriptedEngine([callTo('s__cwd'), lastText]);
  const config = { mcpServers: { s: { ...awkward(), allowTools: ['cwd'] } } };
  const { disconnectAll } = await setupMcpServersFromConfig(config, engine.registry, { cwd });
  onTestFinished(disconnectAll);
  expect((await engine.run('Go')).content).toBe(cwd);
  await disconnectAll();
  expect(engine.registry.list('tool')).toEqual([]);
});

test("a stdio adapter ignores connect's address, and defaultTimeoutMs limits its calls", async () => {
  const adapter = new McpStdioAdapter({ ...awkward(), serverId: 's', defaultTimeoutMs: 50 });
  onTestFinished(() => adapter.disconnect());
  await adapter.connect('');
  await expect(adapter.executeTool('hang')).rejects.toMatchObject({ code: 'TOOL_TIMEOUT' });
});

test('a server that fails at the start is tried again, with no more warnings, until it is disconnected', async () => {
  const [cwd, logger] = [join(scratchFolder(), 'later'), recordingLogger()];
  const { registry } = scriptedEngine([]).engine;
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  const late = { ...awkward(), allowTools: ['pid'], cwd };
  const mounted = await mountMcpServers({ late, never: { ...late, cwd: `${cwd}2` } }, { registry, logger });
  onTestFinished(mounted.disconnectAll);
  await vi.advanceTimersByTimeAsync(5_000);
  await expect.poll(() => logger.lines.filter(({ message }) => /in 10000 ms/.test(message))).toHaveLength(2);
  mkdirSync(cwd);
  await vi.advanceTimersByTimeAsync(10_000);
  await expect.poll(() => registry.list('tool')).toMatchObject([{ name: 'late__pid' }]);
  expect(logger.lines.filter(({ level }) => level === 'warn')).toHaveLength(2);
  await mounted.disconnectAll();
  await vi.advanceTimersByTimeAsync(1_000);
  expect([registry.list('tool'), vi.getTimerCount()]).toEqual([[], 0]);
});
