import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { type ServerName, serverBinary } from './binaries.js';

/** A real server on a free loopback port, owned by the process that started it. */
export interface Server {
  url: string;
  port: number;
  /** Ends the process with SIGKILL and keeps its data. */
  kill(): Promise<void>;
  /** Starts it again on the same port and data, killing it first if need be. */
  restart(): Promise<void>;
  /** Ends the process and removes its data. */
  stop(): Promise<void>;
}

/** What a server demands of its clients. With `tls`, they too must show a certificate. */
export interface Security {
  tls?: { caFile: string; certFile: string; keyFile: string };
  password?: string;
}

type Options = Security & { args?: string[] };

export const NATS_CONF = fileURLToPath(new URL('../../nats.conf', import.meta.url));

const PORT_ATTEMPTS = 3;
const running = new Set<ChildProcess>();
process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL');
});

/** With a password, the user is `engine`. */
export function startNats({
  config = NATS_CONF,
  args = [],
  tls,
  password,
}: Options & { config?: string } = {}) {
  return start('nats-server', tls ? 'tls' : 'nats', /Server is ready/, (port) => [
    ...['-c', config, '-p', `${port}`],
    ...(tls
      ? ['--tlsverify', '--tlscacert', tls.caFile, '--tlscert', tls.certFile, '--tlskey', tls.keyFile]
      : []),
    ...(password ? ['--user', 'engine', '--pass', password] : []),
    ...args,
  ]);
}

export function startRedis({ args = [], ...security }: Options = {}) {
  return start('redis-server', security.tls ? 'rediss' : 'redis', /Ready to accept connections/, (port) => [
    ...redisListener(port, security),
    ...['--save', '', '--appendonly', 'yes', '--appendfsync', 'always'],
    ...(security.password ? ['--masterauth', security.password] : []),
    ...args,
  ]);
}

/** `rules` are the `sentinel` lines of its configuration, without that word. */
export function startSentinel({ rules, ...security }: Security & { rules: string[] }) {
  return start('redis-server', security.tls ? 'rediss' : 'redis', /Sentinel ID is/, (port, folder) => {
    const config = join(folder, 'sentinel.conf');
    writeFileSync(config, rules.map((rule) => `sentinel ${rule}\n`).join(''));
    return [config, '--sentinel', ...redisListener(port, security)];
  });
}

function redisListener(port: number, { tls, password }: Security): string[] {
  const common = ['--bind', '127.0.0.1', ...(password ? ['--requirepass', password] : [])];
  if (!tls) return [...common, '--port', `${port}`];
  return [
    ...common,
    ...['--port', '0', '--tls-port', `${port}`, '--tls-replication', 'yes', '--tls-cluster', 'yes'],
    ...['--tls-ca-cert-file', tls.caFile, '--tls-cert-file', tls.certFile, '--tls-key-file', tls.keyFile],
  ];
}

export async function freePort(): Promise<number> {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const address = probe.address();
  await new Promise((resolve) => probe.close(resolve));
  if (address === null || typeof address === 'string') throw new Error('The system gave no TCP port.');
  return address.port;
}

async function start(
  name: ServerName,
  scheme: string,
  ready: RegExp,
  argsFor: (port: number, folder: string) => string[],
  attempt = 1,
): Promise<Server> {
  const port = await freePort();
  const folder = mkdtempSync(join(tmpdir(), `ganglion-${scheme}-`));
  const remove = () => rmSync(folder, { recursive: true, force: true });
  const args = argsFor(port, folder);
  const launch = () => spawnUntilReady(name, args, folder, ready);
  let child: ChildProcess;
  try {
    child = await launch();
  } catch (error) {
    remove();
    // Another process can take the port between the probe and the bind.
    if (attempt === PORT_ATTEMPTS || !/already in use/i.test(String(error))) throw error;
    return start(name, scheme, ready, argsFor, attempt + 1);
  }
  const kill = async () => {
    if (!running.has(child)) return;
    child.kill('SIGKILL');
    await once(child, 'exit');
  };
  return {
    url: `${scheme}://127.0.0.1:${port}`,
    port,
    kill,
    async restart() {
      await kill();
      child = await launch();
    },
    async stop() {
      await kill();
      remove();
    },
  };
}

function spawnUntilReady(
  name: ServerName,
  args: string[],
  cwd: string,
  ready: RegExp,
): Promise<ChildProcess> {
  const { path, env } = serverBinary(name);
  const child = spawn(path, args, { cwd, env, stdio: ['ignore', 'pipe', 'pipe'] });
  running.add(child);
  child.once('exit', () => running.delete(child));
  return new Promise((resolve, reject) => {
    let log = '';
    const read = (data: Buffer) => {
      log = `${log}${data}`.slice(-8192);
      if (ready.test(log)) resolve(child);
    };
    child.stdout.on('data', read);
    child.stderr.on('data', read);
    child.once('error', reject);
    child.once('close', () => reject(new Error(`${name} ended before it was ready:\n${log}`)));
  });
}
