import { resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { type McpServerConfig, mcpSettings } from '../../config/settings/mcp.js';
import { backoffMs } from '../../protocol/backoff.js';
import type { ToolDescriptor } from '../../protocol/descriptors.js';
import { messageOf } from '../../protocol/errors.js';
import type { Logger } from '../../protocol/logger.js';
import { parseOrThrow } from '../../protocol/validation.js';
import type { Catalogue } from '../../registry/catalogue.js';
import { UNVERSIONED } from '../../registry/entry.js';
import type { Mounted, ToolHost } from '../host.js';
import { type McpTool, McpToolAdapter, stderrLogger } from './adapter.js';
import { fillPath } from './variables.js';

const FIRST_RETRY_MS = 5_000;
const LONGEST_RETRY_MS = 300_000;

type Registry = Pick<Catalogue, 'register' | 'unregister'>;

export interface MountOptions {
  /** Where stdio servers start, and what their own `cwd` is relative to. Default: the working folder. */
  cwd?: string;
  /** Gets the tools, and is kept up to date as they change. */
  registry?: Registry;
  /** Gets one warning for each server that fails. Default: stderr. */
  logger?: Logger;
}

/** The servers that could be reached, with the tools that they have now. */
export interface MountedMcpServers {
  readonly tools: McpTool[];
  readonly descriptors: ToolDescriptor[];
  /** By tool name, for `registry.registerExecutor`. */
  readonly executors: Record<string, McpTool['execute']>;
  /** Ends every connection, and takes the tools out of the registry. */
  disconnectAll(): Promise<void>;
}

/**
 * Connects to every server of an `mcpServers` block at once. A server that fails is logged and left out;
 * with a `registry`, it is tried again until it answers.
 * @throws if the block itself is malformed.
 */
export async function mountMcpServers(
  servers: Record<string, McpServerConfig> | undefined,
  { cwd = '.', registry, logger = stderrLogger }: MountOptions = {},
): Promise<MountedMcpServers> {
  const mounts = Object.entries(parseOrThrow(mcpSettings, servers, 'INVALID_CONFIG', 'mcpServers'))
    .filter(([, { disabled }]) => !disabled)
    .map(([serverId, settings]) => {
      const adapter = new McpToolAdapter({
        ...settings,
        cwd: resolve(cwd, fillPath(settings.cwd ?? '.')),
        serverId,
        logger,
      });
      return new Mount(adapter, registry, logger);
    });
  await Promise.all(mounts.map((mount) => mount.start()));
  const tools = () => mounts.flatMap((mount) => [...mount.tools.values()]);
  return {
    get tools() {
      return tools();
    },
    get descriptors() {
      return tools().map(({ descriptor }) => descriptor);
    },
    get executors() {
      return Object.fromEntries(tools().map(({ name, execute }) => [name, execute]));
    },
    async disconnectAll() {
      await Promise.all(mounts.map((mount) => mount.stop()));
    },
  };
}

/** {@link mountMcpServers} for the `mcpServers` of a configuration, into `registry`. */
export function setupMcpServersFromConfig(
  config: { mcpServers?: Record<string, McpServerConfig> },
  registry: Registry,
  options?: Omit<MountOptions, 'registry'>,
): Promise<MountedMcpServers> {
  return mountMcpServers(config.mcpServers, { ...options, registry });
}

/** The engine's own mount, from its start to its disposal. */
export async function mountConfiguredServers(
  registry: Catalogue,
  { config, log }: ToolHost,
): Promise<Mounted> {
  const { disconnectAll } = await mountMcpServers(config.mcpServers, { registry, logger: log });
  return { close: disconnectAll };
}

/** Keeps one server's tools in a registry. */
class Mount {
  readonly tools = new Map<string, McpTool>();
  #syncing: Promise<void> = Promise.resolve();
  #stopped = false;
  #retry: NodeJS.Timeout | undefined;

  constructor(
    private readonly adapter: McpToolAdapter,
    private readonly registry: Registry | undefined,
    private readonly log: Logger,
  ) {}

  /** Resolves after the first attempt. Only that one's failure is a warning. */
  async start(failures = 0): Promise<void> {
    const { serverId } = this.adapter;
    let stopListening: (() => void) | undefined;
    try {
      await this.adapter.connect();
      stopListening = this.adapter.onToolsChanged(() =>
        this.#sync().catch((error: unknown) => this.#warn('Keeping the earlier tools of', error)),
      );
      await this.#sync();
      if (failures > 0) this.log.info({ server: serverId }, `The MCP server "${serverId}" is mounted now.`);
    } catch (error) {
      stopListening?.();
      if (failures === 0) this.#warn('Going on without', error);
      await this.adapter.disconnect();
      if (this.#stopped || !this.registry) return;
      const waitMs = backoffMs(failures + 1, FIRST_RETRY_MS, LONGEST_RETRY_MS);
      this.#retry = setTimeout(() => void this.start(failures + 1), waitMs).unref();
      this.log.debug({ err: error, server: serverId }, `Trying the MCP server again in ${waitMs} ms.`);
    }
  }

  async stop(): Promise<void> {
    this.#stopped = true;
    clearTimeout(this.#retry);
    await this.adapter.disconnect();
    await this.#syncing;
    await this.#replace([]);
  }

  #sync(): Promise<void> {
    const sync = this.#syncing.then(async () => this.#replace(await this.adapter.listTools()));
    this.#syncing = sync.catch(() => {});
    return sync;
  }

  /** Tools that have not changed stay registered throughout. */
  async #replace(latest: McpTool[]): Promise<void> {
    const descriptors = new Map(latest.map(({ name, descriptor }) => [name, descriptor]));
    for (const { name, descriptor } of this.tools.values()) {
      if (isDeepStrictEqual(descriptor, descriptors.get(name))) continue;
      this.tools.delete(name);
      await this.registry?.unregister('tool', name, UNVERSIONED);
    }
    for (const tool of latest.filter(({ name }) => !this.tools.has(name))) {
      try {
        await this.registry?.register(tool);
        this.tools.set(tool.name, tool);
      } catch (error) {
        this.#warn('Going on without a tool of', error);
      }
    }
  }

  #warn(consequence: string, error: unknown): void {
    const { serverId } = this.adapter;
    if (!this.#stopped)
      this.log.warn({ server: serverId }, `${consequence} "${serverId}". ${messageOf(error)}`);
  }
}
