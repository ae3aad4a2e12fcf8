import { Engine } from '../engine.js';
import { type ConfigFlags, loadConfig } from './config-file.js';
import { consoleLink } from './console-link.js';
import { type InspectFlags, withInspector } from './inspect.js';
import { interrupted } from './interrupt.js';
import { serveMetrics } from './metrics-port.js';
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
