import { Engine } from '../engine.js';
import { type ConfigFlags, loadConfig } from './config-file.js';
import { interrupted } from './interrupt.js';
import { withRecording } from './model-flags.js';
import { recordServer } from './server-record.js';

export interface ServeFlags extends ConfigFlags {
  port?: number;
  host?: string;
  record?: string;
}

/** `ganglion serve`: prints its URL once it is ready, and serves until it is interrupted. */
export async function serve({ port, host, ...flags }: ServeFlags): Promise<void> {
  const config = await withRecording(await loadConfig(flags), flags);
  const engine = new Engine(config);
  const stopping = interrupted();
  try {
    // A task store that cannot be opened should stop the start, not the first request.
    await engine.tasks.list({ limit: 1 });
    const { url } = await engine.listen({ port, host });
    const forget = await recordServer(config.dataDir, url);
    console.log(url);
    await stopping;
    await forget();
  } finally {
    await engine.dispose();
  }
}
