import { z } from 'zod';
import { GanglionError, messageOf } from '../../protocol/errors.js';
import type { Capability, Progress } from '../../protocol/frames.js';
import { count, jsonObject, parseOrThrow } from '../../protocol/validation.js';
import { type McpAdapterOptions, type McpTool, McpToolAdapter, stderrLogger } from './adapter.js';
import { asText } from './results.js';

/** What the bridge uses of a handler's context. */
interface TaskContext {
  signal: AbortSignal;
  progress(update: Progress): void;
  fail(reason: string, options?: { code?: string }): never;
}

/** A `Neuron`, or anything with its `handle`. */
export interface BridgeTarget {
  handle(capability: Capability, handler: (input: unknown, context: TaskContext) => Promise<string>): void;
}

export type McpBridgeOptions = McpAdapterOptions & {
  /** The only user whose requests see the tools. The neuron's token must be this user's. */
  userId: string;
  /** What the capability types start with. Default: `user/<userId>`. */
  namespace?: string;
  /** Calls of each tool at a time. Default: 4. */
  concurrency?: number;
};

export interface McpBridge {
  /** The capability types that were added. */
  capabilities: string[];
  /** Disconnects from the server. Stop the neuron first. */
  close(): Promise<void>;
}

const bridgeSchema = z.object({
  userId: z.string().min(1),
  namespace: z.string().min(1).optional(),
  concurrency: count.default(4),
});

/**
 * Connects to an MCP server and adds its tools to a neuron that has not started, as capabilities of one user.
 *
 * @example
 * const bridge = await bridgeMcpServer(neuron, { userId: 'u1', serverId: 'fs', command: 'mcp-server-filesystem', args: ['.'] });
 * await neuron.start(); // serves user/u1/fs__read_text_file, ...
 */
export async function bridgeMcpServer(neuron: BridgeTarget, options: McpBridgeOptions): Promise<McpBridge> {
  const bridge = parseOrThrow(bridgeSchema, options, 'INVALID_CONFIG', 'MCP bridge');
  const { userId, namespace = `user/${userId}`, concurrency } = bridge;
  const { logger = stderrLogger } = options;
  const adapter = new McpToolAdapter(options);
  const types = new Set<string>();
  try {
    await adapter.connect();
    for (const tool of await adapter.listTools()) {
      const type = `${namespace}/${tool.name.replace(/[^\w.:@|+-]/g, '_')}`.slice(0, 256);
      if (types.has(type)) {
        logger.warn(
          { type },
          `The tool ${JSON.stringify(tool.name)} is left out: another is bridged as ${type}.`,
        );
        continue;
      }
      const { description, inputSchema, sideEffect, idempotent, requiresApproval } = tool;
      const scope = { onBehalfOf: userId };
      neuron.handle(
        { type, scope, concurrency, description, inputSchema, sideEffect, idempotent, requiresApproval },
        (input, context) => serve(tool, input, context),
      );
      types.add(type);
    }
  } catch (error) {
    await adapter.disconnect();
    throw error;
  }
  return { capabilities: [...types], close: () => adapter.disconnect() };
}

/** A task is tried again only if the tool is idempotent and the failure was not the tool's own answer. */
async function serve(tool: McpTool, input: unknown, context: TaskContext): Promise<string> {
  try {
    const result = await tool.execute(
      parseOrThrow(jsonObject, input, 'TOOL_INVALID_INPUT', 'input'),
      context,
    );
    return typeof result === 'string' ? result : asText(result.parts);
  } catch (error) {
    const { code, retryable } = GanglionError.from(error);
    if (context.signal.aborted || (retryable && tool.idempotent)) throw error;
    return context.fail(messageOf(error), { code });
  }
}
