import { expect, test } from 'vitest';
import { resolveConfig } from '../../src/config/config.js';

const parse = (server) => resolveConfig({ mcpServers: { s: server } }, {}).mcpServers.s;
const url = 'https://mcp.example.com/mcp';

test.each([
  [
    { type: 'stdio', command: 'x', args: ['--port', 80], env: { A: undefined, B: 1, C: null }, cwd: 'here' },
    { transport: 'stdio', args: ['--port', '80'], env: { B: '1' }, cwd: 'here' },
  ],
  [{ type: 'streamable-http', url }, { transport: 'http' }],
  [{ transport: 'streamable_http', url }, { transport: 'http' }],
  [{ transportType: 'SSE', url }, { transport: 'sse' }],
  [{ transport: { type: 'streamableHttp', url } }, { transport: 'http', url }],
  [
    { serverUrl: url, headers: null },
    { url, headers: {} },
  ],
  [
    { httpUrl: url, includeTools: ['a'], trust: true, timeout: 5 },
    { url, allowTools: ['a'] },
  ],
  [{ type: 'remote', url, enabled: false }, { disabled: true }],
  [
    { type: 'local', command: ['x', '-y'], environment: { A: 'b' } },
    { command: 'x', args: ['-y'], env: { A: 'b' } },
  ],
  [
    { url, denyTools: ['a'], disabledTools: ['b'], tools: ['*'] },
    { denyTools: ['a', 'b'], allowTools: ['*'] },
  ],
  [{ url, requiresApproval: true, autoApprove: ['a'], alwaysAllow: ['a'] }, { requiresApproval: true }],
  [{ disabled: true }, { disabled: true }],
  [
    { command: ' npx -y @a/b ', args: ['.'] },
    { command: 'npx', args: ['-y', '@a/b', '.'] },
  ],
  [{ command: '/My Tools/server ' }, { command: '/My Tools/server', args: [] }],
])('%j is understood, and parses again to the same', (pasted, meant) => {
  const parsed = parse(pasted);
  for (const [key, value] of Object.entries(meant)) expect(parsed[key]).toEqual(value);
  expect(parse(parsed)).toEqual(parsed);
});

test.each([
  [
    { url, requireApproval: true },
    'mcpServers.s.requireApproval: not a known key (did you mean "requiresApproval"?)',
  ],
  [{ url, needs_approval: true }, '"requiresApproval"'],
  [{ url, denyTool: ['a'] }, '"denyTools"'],
  [{ url, disallowedTools: ['a'] }, '"denyTools"'],
  [{ url, allowtools: ['a'] }, '"allowTools"'],
  [{ url, disable: true }, '"disabled"'],
  [{ url, toolOverrides: { a: { requireApproval: true } } }, '"requiresApproval"'],
  [{ url, expandOnKeywordMatch: true, keywords: [] }, 'needs at least one word in "keywords"'],
  [{}, 'needs a "command" to start or a "url"'],
  [{ url, command: 'x' }, 'has both'],
  [{ type: 'sse', command: 'x' }, 'needs a "url"'],
  [{ type: 'websocket', url }, 'must be one of stdio, sse, http'],
  [{ url: 'mcp.example.com' }, 'http or https'],
  [{ url: 'https://me:secret@mcp.example.com' }, 'use "headers"'],
  ['npx server', 'expected an object'],
  [null, 'expected an object'],
])('%j is refused', (server, message) => {
  expect(() => parse(server)).toThrow(message);
});
