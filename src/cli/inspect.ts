import type { Config } from '../config/config.js';
import { startInspectorRelay } from '../observe/inspector/start.js';

export interface InspectFlags {
  inspect?: boolean;
  inspectPort?: number;
  inspectText?: boolean;
}

/** If the flags ask for it, starts the relay, says where it is, and gives the configuration its inspector. */
export async function withInspector(config: Config, flags: InspectFlags): Promise<Config> {
  if (!flags.inspect) return config;
  const relay = await startInspectorRelay({ port: flags.inspectPort, showText: flags.inspectText });
  console.error(`Stately inspector: ${relay.url}\nFeed for other processes: ${relay.feedUrl}`);
  return { ...config, inspect: relay.inspect };
}
