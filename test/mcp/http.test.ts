import { expect, onTestFinished, test } from 'vitest';
import { McpSseAdapter, McpStreamableHttpAdapter, McpToolAdapter } from '../../src/tools/mcp/adapter.js';
import { runCommand } from '../support/processes.js';
import { connected, everythingOverHttp, packaged } from './servers.js';

const echo = (adapter, message = 'hi') => adapter.executeTool('echo', { message });

test.each([
  ['/mcp', McpStreamableHttpAdapter],
  ['/sse', McpSseAdapter],
  ['/mcp', McpToolAdapter],
  ['/events', McpToolAdapter],
])('%s is reached, with the headers on every request (%#)', async (path, Adapter) => {
  const web = await everythingOverHttp();
  const adapter = await connected({ url: web.url + path, headers: { Authorization: 'Bearer t' } }, Adapter);
  expect(await echo(adapter)).toBe('Echo: hi');
  await adapter.disconnect();
  expect(new Set(web.requests.map(({ headers }) => headers.authorization))).toEqual(new Set(['Bearer t']));
  expect(web.requests.some(({ method }) => method === 'DELETE')).toBe(path === '/mcp');
});

test.each([404, 400])('calls that get %i for their session share one new session', async (unknownSession) => {
  const web = await everythingOverHttp({ unknownSession });
  const adapter = await connected({ url: `${web.url}/mcp` });
  web.forget();
  expect(await Promise.all(['a', 'b', 'c'].map((word) => echo(adapter, word)))).toEqual([
    'Echo: a',
    'Echo: b',
    'Echo: c',
  ]);
  expect(web.counts.opened).toBe(2);
});

test.each(['/mcp', '/sse'])(
  'a crash at %s fails the call under way, and the next one works',
  async (path) => {
    const web = await everythingOverHttp();
    const adapter = await connected({ url: web.url + path, trustAnnotations: false });
    await adapter.listTools();
    await expect(
      adapter.executeTool(
        'trigger-long-running-operation',
        { duration: 5, steps: 50 },
        { progress: web.crash },
      ),
    ).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
    expect(await echo(adapter)).toBe('Echo: hi');
  },
);

test('links, embedded resources and tools that run only as tasks all give results', async () => {
  const adapter = await connected({ url: `${(await everythingOverHttp()).url}/mcp` });
  await adapter.listTools();
  expect(await adapter.executeTool('get-resource-links', { count: 1 })).toMatch(/Resource ".*" at demo:/);
  expect(await adapter.executeTool('get-resource-reference')).toMatch(/Resource demo:.*:\n.*plaintext/);
  expect(await adapter.executeTool('simulate-research-query', { topic: 'moss' })).toContain(
    'Research Report: moss',
  );
});

test('a refusal names the remedy, and not the address', async () => {
  const web = await everythingOverHttp();
  await expect(connected({ url: `${web.url}/locked?key=hush` })).rejects.toMatchObject({
    message: 'Could not connect to the MCP server "s": it answered 401; check the credentials in "headers"',
  });
});

test.each([
  ['initialize', 1],
  ['tools_call', 1],
  ['elicitation-sep1034-client-defaults', 5],
  ['sse-retry', 3],
])('the conformance scenario %s passes its %i checks', async (scenario, checks) => {
  const { command, args } = packaged('conformance', 'client', '--scenario', scenario);
  const { code, stdout, stderr } = await runCommand(command, [
    ...args,
    '--command',
    'node test/mcp/client.mjs',
  ]);
  expect(stdout + stderr).toContain(`Passed: ${checks}/${checks}, 0 failed`);
  expect(code).toBe(0);
});

test('connect takes the address', async () => {
  const adapter = new McpSseAdapter({ serverId: 's' });
  onTestFinished(() => adapter.disconnect());
  await adapter.connect(`${(await everythingOverHttp()).url}/sse`);
  expect(await echo(adapter)).toBe('Echo: hi');
});
