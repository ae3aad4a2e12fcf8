import { spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { SSEServerTransport } from '@modelcontextprotocol/sdk/server/sse.js';
import { StreamableHTTPServerTransport } from '@modelcontextprotocol/sdk/server/streamableHttp.js';
import { createServer } from '@modelcontextprotocol/server-everything/dist/server/index.js';
import { onTestFinished } from 'vitest';
import { McpToolAdapter } from '../../src/tools/mcp/adapter.js';
import { ROOT, scratchFolder } from '../support/folders.js';
import { site } from '../support/site.js';

const node = (path, ...args) => ({ command: process.execPath, args: [join(ROOT, path), ...args] });
export const packaged = (name, ...args) =>
  node(`node_modules/@modelcontextprotocol/${name}/dist/index.js`, ...args);
export const awkward = (...flags) => node('test/mcp/awkward-server.mjs', ...flags);

export async function connected(options, Adapter = McpToolAdapter) {
  const adapter = new Adapter({ serverId: 's', ...options });
  onTestFinished(() => adapter.disconnect());
  await adapter.connect();
  return adapter;
}

/** A server with a child of its own, and which of the two still run. A zombie does not. */
export function family(...flags) {
  const file = join(scratchFolder(), 'pids');
  const runs = (pid) =>
    /^[^Z]/.test(spawnSync('ps', ['-o', 'stat=', '-p', pid], { encoding: 'utf8' }).stdout);
  const alive = () => JSON.parse(readFileSync(file, 'utf8')).map(String).filter(runs);
  return { server: awkward(`--pids=${file}`, ...flags), alive };
}

/** server-everything on loopback: Streamable HTTP at /mcp, and SSE at /sse and /events. */
export async function everythingOverHttp({ unknownSession = 404 } = {}) {
  const sessions = new Map();
  const responses = new Set();
  const counts = { opened: 0 };
  const open = async (transport) => {
    const { server, cleanup } = createServer();
    onTestFinished(() => cleanup(transport.sessionId));
    counts.opened++;
    await server.connect(transport);
    return transport;
  };
  const events = async (response, request) => {
    if (request.method !== 'GET') return void response.writeHead(405).end();
    responses.add(response);
    const transport = new SSEServerTransport('/message', response);
    sessions.set(transport.sessionId, transport);
    await open(transport);
  };
  const web = await site({
    '/sse': events,
    '/events': events,
    '/message': (response, request) =>
      sessions.get(request.url.split('=')[1]).handlePostMessage(request, response),
    '/locked': (response) => response.writeHead(401).end(),
    async '/mcp'(response, request) {
      responses.add(response);
      const id = request.headers['mcp-session-id'];
      if (id && !sessions.has(id)) return void response.writeHead(unknownSession).end('Who?');
      const transport =
        sessions.get(id) ??
        (await open(
          new StreamableHTTPServerTransport({
            sessionIdGenerator: randomUUID,
            onsessioninitialized: (id) => void sessions.set(id, transport),
          }),
        ));
      await transport.handleRequest(request, response);
    },
  });
  const forget = () => sessions.clear();
  const crash = () => {
    forget();
    for (const response of responses) response.destroy();
  };
  return Object.assign(web, { counts, forget, crash });
}
