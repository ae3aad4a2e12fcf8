import { once } from 'node:events';
import { createServer } from 'node:http';
import { Engine } from '../engine.js';
import { METRICS_CONTENT_TYPE } from '../observe/metrics.js';
import { GanglionError, messageOf } from '../protocol/errors.js';
import { isLoopback } from '../util/address.js';
import { type ConfigFlags, loadConfig } from './config-file.js';
import { type InspectFlags, withInspector } from './inspect.js';
import { interrupted } from './interrupt.js';
import { withRecording } from './model-flags.js';
import { useProxy } from './proxy.js';
import { recordServer } from './server-record.js';

export interface ServeFlags extends ConfigFlags, InspectFlags {
  port?: number;
  host?: string;
  record?: string;
  metricsPort?: number;
  drainDelay?: number;
  drainTimeout?: number;
}

/** Leaves time to hand over within the 30 s that orchestrators commonly allow before SIGKILL. */
const DRAIN_TIMEOUT_MS = 20_000;

/** `ganglion serve`: prints its URL once it is ready, and serves until it is interrupted. It then drains and hands over. */
export async function serve(flags: ServeFlags): Promise<void> {
  const { port, host, metricsPort, drainDelay: delayMs, drainTimeout: timeoutMs = DRAIN_TIMEOUT_MS } = flags;
  await useProxy();
  const config = await withInspector(await withRecording(await loadConfig(flags), flags), flags);
  const engine = new Engine(config);
  const stopping = interrupted();
  let stopMetrics: (() => void) | undefined;
  try {
    // A task store that cannot be opened should stop the start, not the first request.
    await engine.tasks.list({ limit: 1 });
    if (metricsPort !== undefined) stopMetrics = await serveMetrics(engine, metricsPort, host);
    const { url } = await engine.listen({ port, host });
    const forget = await recordServer(config.dataDir, url);
    const link = await consoleLink(engine, url, host);
    console.log(url);
    console.error(`Console: ${link}`);
    await stopping;
    await engine.drain({ delayMs, timeoutMs });
    await forget();
  } finally {
    stopMetrics?.();
    await engine.dispose();
  }
}

const LIFETIME_MS = 12 * 3_600_000;

/**
 * The console's address, which signs the local user in once. A server that others can reach gives no code,
 * since its output may go to a shared log.
 */
async function consoleLink(engine: Engine, url: string, host = '127.0.0.1'): Promise<string> {
  const page = `${url}/console/`;
  if (!isLoopback(host)) return page;
  return engine
    .issueSignInCode({
      userId: 'console',
      uses: ['sessions', 'tasks', 'admin'],
      scopes: ['read', 'write'],
      expiresInMs: LIFETIME_MS,
    })
    .then(
      (code) => `${page}#code=${code}`,
      () => page,
    );
}

/** Serves `/metrics` alone, with no token, so that a scraper need not hold an admin's. @returns a function that stops it. */
async function serveMetrics(engine: Engine, port: number, host = '127.0.0.1'): Promise<() => void> {
  const server = createServer(({ method, url = '' }, response) => {
    if (method !== 'GET' || url.split('?')[0] !== '/metrics') return void response.writeHead(404).end();
    engine.metrics().then(
      (text) => response.writeHead(200, { 'content-type': METRICS_CONTENT_TYPE }).end(text),
      () => response.writeHead(503).end(),
    );
  });
  try {
    await once(server.listen(port, host), 'listening');
  } catch (cause) {
    throw new GanglionError(
      'INVALID_CONFIG',
      `Cannot serve metrics on ${host}:${port} (${messageOf(cause)}). Choose another --metrics-port.`,
      { cause },
    );
  }
  return () => server.close().closeAllConnections();
}
