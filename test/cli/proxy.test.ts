import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer, request as send } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { connect } from 'node:net';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { testCertificate } from '../support/certificates.js';
import { ROOT, scratchFolder } from '../support/folders.js';
import { dialects, modelServer, writeEvents } from '../support/model-server.js';
import { runCli } from '../support/processes.js';
import { scriptedProject } from './scripted-project.js';

const { text } = dialects.openai;

async function listening(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return server.address().port;
}

/** A proxy that takes every request to one loopback port, whatever host it names. */
async function proxyTo(port) {
  const seen = [];
  const server = createServer((request, response) => {
    const { method, url, headers } = request;
    seen.push({ target: url, login: headers['proxy-authorization'] });
    const onward = { host: '127.0.0.1', port, method, headers, path: new URL(url).pathname };
    request.pipe(send(onward, (reply) => reply.pipe(response.writeHead(reply.statusCode, reply.headers))));
  }).on('connect', ({ url, headers }, socket) => {
    seen.push({ target: url, login: headers['proxy-authorization'] });
    const onward = connect(port, '127.0.0.1', () => socket.write('HTTP/1.1 200 OK\r\n\r\n'));
    socket
      .on('error', () => {})
      .pipe(onward.on('error', () => {}))
      .pipe(socket);
  });
  return { address: `127.0.0.1:${await listening(server)}`, seen };
}

async function proxiedModel() {
  const { url } = await modelServer([text('Hi.')]);
  return { url, ...(await proxyTo(new URL(url).port)) };
}

const ask = (base, env, cwd = scratchFolder()) =>
  runCli(['run', 'Hi', '--provider', 'openai', '--model', 'm', '--api-key', 'k', '--api-base', base], {
    cwd,
    env,
  });

test('HTTPS_PROXY tunnels a model call, with its login', async () => {
  const { certFile, keyFile } = testCertificate('DNS:model.test');
  const model = createSecureServer(
    { cert: readFileSync(certFile), key: readFileSync(keyFile) },
    (_, response) => {
      writeEvents(response, text('Hi.'));
      response.end();
    },
  );
  const { address, seen } = await proxyTo(await listening(model));
  const env = { HTTPS_PROXY: `http://ann:p%40ss@${address}`, NODE_EXTRA_CA_CERTS: certFile };
  expect(await ask('https://model.test/v1', env)).toEqual({ code: 0, stdout: 'Hi.\n', stderr: '' });
  expect(seen).toEqual([{ target: 'model.test:443', login: `Basic ${btoa('ann:p@ss')}` }]);
});

test('http_proxy, in lower case and with no scheme, forwards plain HTTP', async () => {
  const { address, seen } = await proxiedModel();
  expect((await ask('http://model.test/v1', { http_proxy: address })).stdout).toBe('Hi.\n');
  expect(seen).toEqual([{ target: 'http://model.test/v1/chat/completions' }]);
});

test.each([
  [{ NO_PROXY: 'other.test' }, 1],
  [{ NO_PROXY: 'other.test, 127.0.0.1', no_proxy: '' }, 0],
  [{ no_proxy: '*' }, 0],
])('with %j the proxy sees %i requests', async (env, count) => {
  const { url, address, seen } = await proxiedModel();
  expect((await ask(url, { HTTP_PROXY: address, ...env })).stdout).toBe('Hi.\n');
  expect(seen).toHaveLength(count);
});

test('a model on this machine is not sought through a proxy on another', async () => {
  const { url, address, seen } = await proxiedModel();
  expect((await ask(url, { HTTP_PROXY: address.replace('127.0.0.1', 'proxy.invalid') })).stdout).toBe(
    'Hi.\n',
  );
  expect(seen).toEqual([]);
});

test("a configuration's own dispatcher stays", async () => {
  const { url, address, seen } = await proxiedModel();
  const cwd = scratchFolder();
  writeFileSync(
    join(cwd, 'ganglion.config.mjs'),
    `import { Agent, setGlobalDispatcher } from '${pathToFileURL(join(ROOT, 'node_modules/undici/index.js'))}';
    setGlobalDispatcher(new Agent({ connect: { timeout: 9000 } }));
    export default {};`,
  );
  expect((await ask(url, { HTTP_PROXY: address }, cwd)).stdout).toBe('Hi.\n');
  expect(seen).toEqual([]);
});

test('a value that is no address is refused by its name, and never shown', async () => {
  const { code, stderr } = await runCli(['run', 'Hi'], {
    cwd: scriptedProject("['Hi.']"),
    env: { HTTPS_PROXY: 'http://ann:secret@:x' },
  });
  expect([code, stderr]).toEqual([2, expect.stringContaining('HTTPS_PROXY is not the address of a proxy')]);
  expect(stderr).not.toContain('secret');
});

test("a proxy is no way around the web tools' guard", async () => {
  const site = await modelServer([]);
  const { address, seen } = await proxyTo(new URL(site.url).port);
  const cwd = scriptedProject(
    `[{ toolCalls: [{ name: 'fetch-url', input: { url: '${site.url}' } }] }, 'No.']`,
  );
  const { stdout } = await runCli(['run', 'Fetch', '--yes', '-o', 'json'], {
    cwd,
    env: { HTTP_PROXY: address },
  });
  expect(JSON.parse(stdout).metadata.toolCalls).toMatchObject([{ errorCode: 'TOOL_FORBIDDEN' }]);
  expect([seen, site.requests]).toEqual([[], []]);
});
