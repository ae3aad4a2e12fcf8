import type { Config } from '../config/config.js';
import type { Logger } from '../protocol/logger.js';
import type { ImagePart } from '../protocol/messages.js';
import type { AdapterCallContext } from '../protocol/model.js';
import type { Principal } from '../protocol/request.js';
import type { Tool, ToolContext } from '../protocol/tool.js';

/** What the engine lends to the tools that it mounts. */
export interface ToolHost {
  config: Config;
  log: Logger;
  /** The keys in the configuration and the environment, which no tool may show. */
  secrets: readonly string[];
  /** Small values that belong to one session, and last across restarts until it is deleted or long unused. */
  sessionState: {
    get(sessionId: string, name: 'cwd' | 'todos'): Promise<string | undefined>;
    set(sessionId: string, name: 'cwd' | 'todos', value: string): Promise<void>;
  };
  /** Calls the model of the `text-to-image` capability. */
  generateImage(
    prompt: string,
    options: { count?: number; size?: string; signal: AbortSignal; context: AdapterCallContext },
  ): Promise<ImagePart[]>;
  neurons: {
    /** Whether a connected neuron serves this capability for this principal. */
    serve(type: string, principal: Principal): boolean;
    run(type: string, input: unknown, context: ToolContext): Promise<unknown>;
  };
}

/** The code of a built-in tool. Its descriptor is `descriptors/tools/<name>.md`. */
export type Builtin = Omit<Tool, 'descriptor'>;

/** What each group's module exports as `builtins`. A tool that it leaves out is not offered. */
export type BuiltinGroup = (host: ToolHost) => Partial<Record<string, Builtin>>;

/** Something that lends tools for as long as the engine runs. */
export interface Mounted {
  close(): Promise<void>;
}
