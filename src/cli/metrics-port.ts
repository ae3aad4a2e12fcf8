import { once } from 'node:events';
import { createServer } from 'node:http';
import type { Engine } from '../engine.js';
import { METRICS_CONTENT_TYPE } from '../observe/metrics.js';
import { GanglionError, messageOf } from '../protocol/errors.js';

/** Serves `/metrics` alone, with no token, so that a scraper need not hold an admin's. @returns a function that stops it. */
export async function serveMetrics(engine: Engine, port: number, host = '127.0.0.1'): Promise<() => void> {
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
