// biome-ignore-all lint/suspicious/noTemplateCurlyInString: these are references to environment variables
import { expect, onTestFinished, test, vi } from 'vitest';
import { resolveConfig } from '../../src/config/config.js';
import { withVariables } from '../../src/tools/mcp/variables.js';
import { runCommand } from '../support/processes.js';
import { awkward, connected, family } from './servers.js';

test('a server gets only the environment that it is given, and may flood its stderr', async () => {
  vi.stubEnv('MCP_TEST_SECRET', 'hush');
  onTestFinished(() => void vi.unstubAllEnvs());
  const env = { A: '${MCP_TEST_SECRET} ${env:MCP_TEST_SECRET} ${MCP_TEST_UNSET:-plain} ${MCP_TEST_UNSET}' };
  const adapter = await connected({ ...awkward(), env, denyTools: ['pid'] });
  expect(await adapter.executeTool('env', { name: 'MCP_TEST_SECRET' })).toBe('undefined');
  expect(await adapter.executeTool('s__env', { name: 'A' })).toBe('hush hush plain ${MCP_TEST_UNSET}');
  expect(await adapter.executeTool('flood')).toBe('drained');
  expect(await adapter.executeTool('structured')).toBe('{"rows":2}');
  await expect(adapter.executeTool('pid')).rejects.toMatchObject({ code: 'TOOL_FORBIDDEN' });
});

test('variables are filled in wherever other clients allow them', async () => {
  vi.stubEnv('MCP_TEST_BASE', 'https://a.test').stubEnv('HOME', '/home/me');
  onTestFinished(() => void vi.unstubAllEnvs());
  const s = {
    transport: 'stdio',
    command: '~/bin/server',
    args: ['${workspaceFolder}/src', '${MCP_TEST_BASE}', '${OWN:-none}', '${toString}'],
    env: { OWN: 'own' },
    cwd: '${userHome}/work',
    url: '${MCP_TEST_BASE}/mcp',
  };
  expect(withVariables(resolveConfig({ mcpServers: { s } }, {}).mcpServers.s)).toMatchObject({
    command: '/home/me/bin/server',
    args: [`${process.cwd()}/src`, 'https://a.test', 'own', '${toString}'],
    cwd: '/home/me/work',
    url: 'https://a.test/mcp',
  });
  await expect(connected({ url: '${MCP_TEST_UNSET}/mcp' })).rejects.toThrow(
    '${MCP_TEST_UNSET}, which is not set',
  );
});

test('a server that dies takes its children along, and the next calls start one new server', async () => {
  const { server, alive } = family();
  const adapter = await connected(server);
  const first = await adapter.executeTool('pid');
  await expect(adapter.executeTool('crash')).rejects.toMatchObject({
    code: 'OUTCOME_UNKNOWN',
    message: expect.stringMatching(/code 3.*out of \[31mmemory/),
  });
  await expect.poll(alive).toEqual([]);
  const [second, third] = await Promise.all([adapter.executeTool('pid'), adapter.executeTool('pid')]);
  expect(second).not.toBe(first);
  expect(third).toBe(second);
});

test('progress keeps a call alive up to the ceiling, and the server hears of each call given up', async () => {
  const toolOverrides = { hang: { timeoutMs: 50 }, tick: { timeoutMs: 1_000 } };
  const adapter = await connected({ ...awkward(), toolOverrides, maxTotalTimeoutMs: 3_000 });
  const percents = [];
  const user = new AbortController();
  const outcomes = await Promise.allSettled([
    adapter.executeTool('tick', { steps: 60 }, { progress: ({ percent }) => percents.push(percent) }),
    adapter.executeTool('tick', { steps: 1e6 }),
    adapter.executeTool('hang'),
    adapter.executeTool(
      'tick',
      { steps: 1e6 },
      { signal: user.signal, progress: () => user.abort('enough') },
    ),
  ]);
  expect(outcomes).toMatchObject([
    { value: 'ticked' },
    { reason: { code: 'TOOL_TIMEOUT', message: expect.stringContaining('within 3000 ms') } },
    { reason: { code: 'TOOL_TIMEOUT', message: expect.stringContaining('no result or progress') } },
    { reason: 'enough' },
  ]);
  expect(percents).toContain(50);
  expect(await adapter.executeTool('cancelled')).toBe('3');
});

test.for([[], ['--stubborn']])('nothing outlives a disconnect %j', async (flags) => {
  const { server, alive } = family(...flags);
  const adapter = await connected(server);
  expect(alive()).toHaveLength(2);
  await adapter.disconnect();
  await expect.poll(alive).toEqual([]);
  await expect(adapter.executeTool('pid')).rejects.toThrow('Call connect() first');
});

test('nothing outlives a start that times out', async () => {
  const { server, alive } = family('--mute');
  await expect(connected({ ...server, connectTimeoutMs: 2_000 })).rejects.toThrow('connectTimeoutMs');
  await expect.poll(alive).toEqual([]);
});

test.each(['exit', 'SIGKILL'])('nothing outlives our %s, and the SDK loads only on connect', async (end) => {
  const { server, alive } = family('--stubborn');
  const { stdout } = await runCommand(process.execPath, ['test/mcp/host.mjs', JSON.stringify(server), end]);
  expect(JSON.parse(stdout)).toEqual({ before: false, after: true });
  await expect.poll(alive).toEqual([]);
});

test('a missing folder is not blamed on the command', async () => {
  await expect(connected({ ...awkward(), cwd: 'no-such-folder' })).rejects.toThrow(/folder .*no-such-folder/);
});
